"""``kiest demo``: simulate spike times and a binary series, and recover their networks."""

import signal
from argparse import ArgumentParser, Namespace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from kiest import IndependentSpins, MaximumLikelihoodCV, SynapticIsing, metrics
from kiest.datasets import make_kinetic_ising, make_spiking_network
from kiest.inspection import edge_table
from kiest.report import write_fit_picture, write_review_page

_N_SPINS = 30
_N_TRAIN_STEPS = 8000
_N_TEST_STEPS = 2000
_FDR = 0.05
_IDLE_SECONDS = 1  # Without a limit, the second process would wait forever for a killed command.


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="the folder for the report"
    )
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")


def run(options: Namespace) -> None:
    print("The first run also compiles, which takes about ten seconds.", flush=True)
    can_draw = find_spec("matplotlib") and find_spec("pandas")
    picture = _unused_path(options.out, ".png") if can_draw else None
    # Numba compiles on one core, so the second half starts at once in a process of its own.
    worker = ProcessPoolExecutor(
        1,
        timeout=_IDLE_SECONDS,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        lines = worker.submit(
            _demonstrate_binary_series, picture and picture.absolute(), options.seed
        )
        _demonstrate_spike_times(options.out, options.seed)
        print(*lines.result(), sep="\n")
    finally:
        worker.shutdown(kill_workers=True)
    if picture:
        print(f"Wrote {picture}.")
    else:
        print('For the edges and a picture, install the "plot" extra: pip install ".[plot]"')


def _demonstrate_spike_times(folder: Path, seed: int) -> None:
    trains, true_coef, _ = make_spiking_network(shared_noise=True, random_state=seed)
    print(
        f"\nSpike times: {len(trains)} simulated neurons under shared input, with "
        f"{np.count_nonzero(true_coef)} synapses and {trains.n_spikes:,} spikes.",
        flush=True,
    )
    model = SynapticIsing(n_jobs=-1).fit(trains)
    detections = _describe_detections(model.inclusion_proba_ > 0.5, true_coef != 0)
    print(f"SynapticIsing found {detections}, as likelier than not.")

    if find_spec("pandas"):
        path = _unused_path(folder, ".html")
        write_review_page(model, trains, path, fdr=_FDR, title="the kiest demo")
        print(f"Wrote {path}. For spike times of your own, run: kiest synapses FILE --out DIR")


def _demonstrate_binary_series(picture: Path | None, seed: int) -> list[str]:
    """Return the lines to print. The edges are tested only if there is to be a ``picture``."""
    n_steps = _N_TRAIN_STEPS + _N_TEST_STEPS
    spins, true_coef, _ = make_kinetic_ising(
        n_steps, _N_SPINS, g=0.7, density=0.1, intercept=-0.5, random_state=seed
    )
    train = spins[:_N_TRAIN_STEPS]
    test = spins[_N_TRAIN_STEPS:]
    model = MaximumLikelihoodCV().fit(train)
    baseline = IndependentSpins().fit(train)
    rmse = metrics.coupling_rmse(true_coef, model.coef_)
    correlation = np.corrcoef(true_coef.ravel(), model.coef_.ravel())[0, 1]
    lines = [
        f"\nA binary series: simulated {_N_SPINS} sparsely coupled units for {n_steps:,} steps.",
        f"Cross-validation chose alpha = {model.alpha_:.3g}.",
        f"Held-out log-likelihood per unit and step: {model.score(test):.4f}, against "
        f"{baseline.score(test):.4f} for independent units.",
        f"Recovery of the true couplings: RMSE {rmse:.4f}, correlation {correlation:.3f}.",
    ]
    if picture is None:
        return lines

    table = edge_table(model, train, fdr=_FDR)
    is_edge = true_coef[table["target"], table["source"]] != 0
    detections = _describe_detections(table["significant"].to_numpy(), is_edge)
    write_fit_picture(
        model,
        train,
        picture,
        edges=table,
        title="kiest demo",
        true_coef=true_coef,
        random_state=seed,
    )
    return [*lines, f"The test found {detections}, at a false discovery rate of {_FDR}."]


def _describe_detections(is_detected: np.ndarray, is_edge: np.ndarray) -> str:
    n_correct = (is_detected & is_edge).sum()
    n_false = (is_detected & ~is_edge).sum()
    return f"{n_correct} of the {is_edge.sum()} true edges, and {n_false} false ones"


def _unused_path(folder: Path, suffix: str) -> Path:
    """Create ``folder``, and return the first of kiest-demo, kiest-demo-2, … that is not in it."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"kiest-demo{suffix}"
    number = 1
    while path.exists():
        number += 1
        path = folder / f"kiest-demo-{number}{suffix}"
    return path
