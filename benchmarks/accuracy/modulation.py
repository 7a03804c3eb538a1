"""Edges that change with time and with the interval, and covariates that are tested together."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import kiest
from benchmarks.measure import N_JOBS, fastest, recording, run_sections
from benchmarks.simulations import spiking
from benchmarks.simulations.plasticity import doubling_synapses, drifting_couplings, plastic_synapse
from kiest.inspection import edge_modulation, edge_table
from kiest.io import read_spikes
from kiest.preprocessing import ActiveUnitSelector, SplineExpander, bin_covariates, bin_spikes

FIRST_SEED = 8000
CONFOUNDS = {
    "drift alone": {},
    "a growing shared input": {"shared": 0.6},
    "bursts": {"bursts": 0.4},
    "units that come and go": {"absent": 0.3},
}


def seeds(n):
    return (np.random.default_rng(seed) for seed in range(FIRST_SEED, FIRST_SEED + n))


def curves_of(estimator, data, **options):
    return edge_modulation(estimator.fit(data), data, random_state=0, n_jobs=N_JOBS, **options)


def with_truth(table, first, last, duration):
    starts, ends = first[table.target, table.source], last[table.target, table.source]
    truth = starts + (ends - starts) * table.level / duration
    return table.assign(truth=truth, changes=starts != ends, is_edge=starts != 0)


def report(name, tables, n_changing, has_truth="is_edge"):
    rows = pd.concat(tables, keys=range(len(tables)), names=["run", None]).reset_index(level=0)
    edges = rows.drop_duplicates(["run", "source", "target"])
    called = edges[edges.significant]
    rows = rows.query(has_truth)
    covered = rows.truth.between(rows.lower, rows.upper).groupby(rows.changes).mean()
    errors = ((rows.estimate - rows.truth) ** 2).groupby(rows.changes).mean() ** 0.5
    print(
        f"  {name}: {called.changes.sum() / n_changing:.0%} found, {(~called.changes).mean():.1%} "
        f"false. Of changing and constant edges, the bands cover {covered[True]:.0%} and "
        f"{covered.get(False, np.nan):.0%}, and the RMSE is {errors[True]:.3f} and "
        f"{errors.get(False, np.nan):.3f}",
        flush=True,
    )


def couplings():
    """Ten networks of each kind, in which 12 of 36 couplings change by 0.3."""
    for name, options in CONFOUNDS.items():
        runs = [drifting_couplings(rng, **options) for rng in seeds(10)]
        tables = [
            with_truth(curves_of(kiest.MaximumLikelihood(), x), *ends, len(x)) for x, *ends in runs
        ]
        report(name, tables, n_changing=120)


def moving_window():
    """The RMSE of MovingWindow on the networks with drift alone, for windows of several lengths."""
    runs = [drifting_couplings(rng) for rng in seeds(10)]
    for n_windows in 2, 4, 8:
        errors = {True: [], False: []}
        for spins, first, last in runs:
            window = len(spins) // n_windows
            model = kiest.MovingWindow(window=window, step=window // 4).fit(spins)
            times = np.linspace(1000, 119_000, 60)
            for i, j in np.argwhere(first):
                path = np.interp(
                    times, model.window_starts_ + window / 2, model.coef_path_[:, i, j]
                )
                truth = np.interp(times, [0, len(spins)], [first[i, j], last[i, j]])
                errors[first[i, j] != last[i, j]].append(path - truth)
        changing, constant = (np.sqrt(np.mean(np.square(each))) for each in errors.values())
        print(f"  1/{n_windows} of the recording: {changing:.3f} and {constant:.3f}")


def synapses():
    """Forty recordings of each kind, in which two of six transmissions double from 4 %."""
    kinds = CONFOUNDS | {"synapses that follow the target's rate": {"multiplies": True}}
    for name, options in kinds.items():
        tables = []
        for rng in seeds(40):
            trains, truths = doubling_synapses(rng, **options)
            first, last = np.zeros((2, 12, 12))
            first[range(1, 12, 2), range(0, 12, 2)], last[range(1, 12, 2), range(0, 12, 2)] = (
                truths.T
            )
            tables.append(
                with_truth(curves_of(kiest.SynapticIsing(n_jobs=N_JOBS), trains), first, last, 2000)
            )
        report(name, tables, 80, "changes" if "multiplies" in options else "is_edge")


def interval_curve(rng, kind, **options):
    source, target, lost = plastic_synapse(rng, kind, **options)
    edge = pd.DataFrame({"source": [0], "target": [1]})
    table = curves_of(kiest.SynapticIsing(), [source, target], by="interval", edges=edge)
    intervals = np.diff(source, prepend=-1)
    truth = [
        lost[(a <= intervals) & (intervals < b)].mean()
        for a, b in table[["start", "stop"]].to_numpy()
    ]
    return table.assign(truth=truth)


def intervals():
    """Thirty synapses of each kind on integrate-and-fire cells, over twenty minutes."""
    for kind in "static", "depressing", "facilitating":
        rows = pd.concat(interval_curve(rng, kind) for rng in seeds(30))
        error = np.sqrt(((rows.estimate - rows.truth) ** 2).mean())
        print(
            f"  {kind}: {rows.significant.mean():.0%} are called. The curves have a mean of "
            f"{rows.truth.mean():.3f} and an RMSE of {error:.4f}, "
            f"and their bands cover {rows.truth.between(rows.lower, rows.upper).mean():.0%}",
            flush=True,
        )


def real_synapses():
    """From retina to thalamus against the interval, and in CA1 against time."""
    if (path := recording("retina_lgn.npz")) is None:
        return
    ratios, n_called = [], 0
    for trains in spiking.read_groups(path).values():
        table = curves_of(kiest.SynapticIsing(), trains, by="interval").query("source == 'retina'")
        short, long = (
            table.query(each).estimate.mean() for each in ("stop <= 0.01", "0.02 < level < 0.08")
        )
        ratios.append(short / long)
        n_called += table.significant.any()
    print(
        f"  {np.sum(np.array(ratios) > 1)} of {len(ratios)} pass on more below 10 ms than at "
        f"20 to 80 ms, by a median of {np.median(ratios):.1f} times. {n_called} are called"
    )
    trains = spiking.RECORDINGS["ca1_six_units.mat"](recording("ca1_six_units.mat"))
    for (source, target), rows in curves_of(kiest.SynapticIsing(), trains).groupby(
        ["source", "target"]
    ):
        first, last = rows.estimate[:6].mean(), rows.estimate[-6:].mean()
        print(f"  CA1, {source} → {target}: {first:.3f} to {last:.3f}, q {rows.q_value.max():.2g}")


def cost():
    """The time for a probe's called edges, over that of its fit, with two workers."""
    if (path := recording("neuropixels")) is None:
        return
    trains = read_spikes(path, sample_rate=30_000)
    wide, _ = spiking.wide_probe(100, 1800.0)
    for name, estimator, data in (
        ("the real probe", kiest.SynapticIsing, trains),
        ("the same in bins of 10 ms", kiest.MaximumLikelihood, bin_spikes(trains, bin_width=0.01)),
        ("100 simulated units, half an hour", kiest.SynapticIsing, wide),
    ):
        fit, model = fastest(partial(estimator(n_jobs=N_JOBS).fit, data), 5)
        edges = edge_table(model, data).query("significant")
        follow = partial(edge_modulation, model, data, edges=edges, n_jobs=N_JOBS)
        time, interval = (fastest(partial(follow, by=by))[0] / fit for by in ("time", "interval"))
        print(f"  {name}, {len(edges)} edges: {time:.2f} by time, and {interval:.2f} by interval")


def place_cells():
    """The hippocampal cells that are tuned to position, and those when it is shifted in time."""
    if (path := recording("hippocampus_cells.mat")) is None:
        return
    trains = read_spikes(path)
    track = pd.read_csv(recording("hippocampus_position.csv.gz"))
    running = {"bin_width": 0.02, "start": 4425, "stop": 5370}
    spins = bin_spikes(trains, as_frame=True, **running)
    place = bin_covariates({"x": (track.time, track.x)}, trains, **running)["x"].to_numpy()
    pipeline = make_pipeline(
        ActiveUnitSelector(n_units=18, covariates="x"),
        SplineExpander("x"),
        kiest.MaximumLikelihood(covariates="x", n_jobs=N_JOBS),
    )
    counts = []
    for share in np.arange(10) / 10:
        data = spins.assign(x=np.roll(place, int(share * len(place))))
        table = edge_table(pipeline.fit(data), data, covariates=True)
        counts.append(int(table.query("source == 'x'").significant.sum()))
    print(f"  {counts[0]} of 18 are tuned; after shifts by tenths of the run, {counts[1:]}")


if __name__ == "__main__":
    run_sections(
        __doc__, [couplings, moving_window, synapses, intervals, real_synapses, place_cells, cost]
    )
