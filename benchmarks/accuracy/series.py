"""Binned series that the model does not describe, beside tigramite's PCMCI."""

import multiprocessing
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from benchmarks.measure import fastest, recording, run_sections
from benchmarks.speed import peers
from kiest import MaximumLikelihood
from kiest.estimators.discoveries import q_values
from kiest.inspection import edge_table
from kiest.metrics import edge_recovery
from kiest.preprocessing import BurstRemover

MOST_SECONDS = 600
NAMES = "genes", "finance", "voter", "calcium"
CALCIUM_OPTIONS = {"same_step": True, "pool_lags": True, "alternative": "greater"}


def load(name):
    path = recording(f"series_{name}.npz")
    return (None, None) if path is None else (np.load(path)["spins"], np.load(path)["truth"])


def report(label, truth, table, seconds):
    found = edge_recovery(truth, table)
    print(
        f"    {label}: {table.significant.sum()} called, {found.false_discovery_rate:.0%} false, "
        f"{found.power:.0%} found; AUC {found.auc:.3f}, AP {found.average_precision:.3f}, "
        f"MCC {found.mcc:.3f}; {seconds:.3g} s",
        flush=True,
    )


def edges(model, spins, **options):
    return edge_table(model.fit(spins), spins, **options)


def ours():
    """The fit and its table on one core, under each null, and by the route for calcium."""
    model = MaximumLikelihood()
    for name in NAMES:
        spins, truth = load(name)
        if spins is None:
            return
        print(f"  {name}")
        for null in "auto", "theoretical":
            seconds, table = fastest(partial(edges, model, spins, null=null))
            report(null, truth, table, seconds)
    route = make_pipeline(BurstRemover(), model)
    for null in "auto", "theoretical":
        seconds, table = fastest(partial(edges, route, spins, null=null, **CALCIUM_OPTIONS), 4)
        report(f"the route, {null}", truth, table, seconds)


def _run_pcmci(spins, test_name):
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.gsquared import Gsquared
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    warnings.simplefilter("ignore")
    start = time.perf_counter()
    test, dtype = (ParCorr(), float) if test_name == "ParCorr" else (Gsquared(), int)
    frame = DataFrame(
        spins.astype(dtype), analysis_mode="multiple" if spins.ndim == 3 else "single"
    )
    result = PCMCI(frame, test).run_pcmci(tau_min=1, tau_max=1, pc_alpha=0.05)
    return result["p_matrix"][:, :, 1], result["val_matrix"][:, :, 1], time.perf_counter() - start


def pcmci():
    """PCMCI at one lag, with its linear test and its test for categories, on one core."""
    if not peers.installed("tigramite"):
        return
    for name in NAMES:
        spins, truth = load(name)
        if spins is None:
            return
        print(f"  {name}")
        for test in "ParCorr", "Gsquared":
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                run = pool.apply_async(_run_pcmci, (spins, test))
                try:
                    p_values, statistics, seconds = run.get(MOST_SECONDS)
                except multiprocessing.TimeoutError:
                    print(f"    {test}: not finished in {MOST_SECONDS} s", flush=True)
                    break  # The second test is the slower one.
                except MemoryError as error:
                    print(f"    {test}: out of memory. {error}", flush=True)
                    continue
            # tigramite's matrices have a row for each source.
            sources, targets = np.nonzero(~np.eye(len(truth), dtype=bool))
            p_values = p_values[sources, targets]
            table = pd.DataFrame({"source": sources, "target": targets})
            table["significant"] = q_values(p_values) <= 0.05
            order = np.lexsort([-np.abs(statistics[sources, targets]), p_values])
            report(test, truth, table.iloc[order], seconds)


if __name__ == "__main__":
    run_sections(__doc__, [ours, pcmci])
