"""Many subjects, and the comparison of two conditions."""

from functools import partial
from itertools import product

import numpy as np

from benchmarks.accuracy.series import edges
from benchmarks.measure import fastest, recording, run_sections
from benchmarks.simulations import panels, spiking
from kiest import MaximumLikelihood, SynapticIsing
from kiest.datasets import make_kinetic_ising
from kiest.inspection import compare_edges


def diaries():
    """The real diaries, and 100 draws in which each item is rotated within each subject."""
    if not (path := recording("diaries.csv")):
        return
    spins = panels.read_diaries(path)
    for subjects in False, None:
        model = MaximumLikelihood(subjects=subjects)
        rng = np.random.default_rng(1)
        counts = [edges(model, panels.rotated(spins, rng)).predictive.sum() for _ in range(100)]
        print(
            f"  {subjects=}: {edges(model, spins).predictive.sum()} predictive edges; "
            f"{np.count_nonzero(counts)} of 100 rotations show one, mean {np.mean(counts):.2f}"
        )
    rng = np.random.default_rng(1)
    report_nulls("random halves", model, (panels.random_halves(spins, rng) for _ in range(100)))


def report_nulls(label, estimator, all_conditions, paired=False):
    tables = [
        compare_edges(estimator, each, paired=paired, random_state=0) for each in all_conditions
    ]
    n_with_edge = sum(table.significant.any() for table in tables)
    n_as_a_whole = sum(table.attrs["p_value"] < 0.05 for table in tables)
    print(
        f"  {label}: of {len(tables)}, {n_with_edge} differ in an edge, {n_as_a_whole} as a whole"
    )


def simulated():
    """The realised false discovery rate and the power, over 100 panels of ten units."""
    for coef_spread, n_subjects, n_steps in product((0, 0.15), (8, 30, 200), (20, 100, 500)):
        rate, power = panels.error_rates(n_subjects, n_steps, range(100, 200), coef_spread)
        print(
            f"  {coef_spread=}, {n_subjects} x {n_steps}: {rate:.3f} false, {power:.2f} found",
            flush=True,
        )


def comparisons():
    """Two stretches of 4,000 steps of ten units, and two recordings of 5,000 source spikes."""

    def stretches(seed, change, field):
        coef = panels.sparse_couplings(10, np.random.default_rng(seed), self_coupling=0.2)
        before = make_kinetic_ising(4000, coef=coef, random_state=2 * seed)[0]
        coef[3, 5] += change
        after = make_kinetic_ising(4000, coef=coef, intercept=field, random_state=2 * seed + 1)[0]
        return {"before": before, "after": after}

    def n_found(estimator, all_conditions, source, target):
        tables = (compare_edges(estimator, each).query("significant") for each in all_conditions)
        return sum(((table.source == source) & (table.target == target)).any() for table in tables)

    def recordings(seed, transmission, **rates):
        after = spiking.two_synapses(2 * seed + 1, transmission, **rates)
        return {"before": spiking.two_synapses(2 * seed, 0.03), "after": after}

    seeds = range(100, 200)
    model = MaximumLikelihood()
    report_nulls("fields changed by -0.5", model, (stretches(seed, 0, -0.5) for seed in seeds))
    changed = (stretches(seed, 0.25, 0) for seed in seeds)
    print(f"  a coupling changed by 0.25: found in {n_found(model, changed, 5, 3)} of 100")
    model = SynapticIsing()
    report_nulls("the same synapses", model, (recordings(seed, 0.03) for seed in seeds))
    faster = (recordings(seed, 0.03, source_rate=10, target_rate=16) for seed in seeds)
    report_nulls("rates doubled", model, faster)
    doubled = (recordings(seed, 0.06) for seed in seeds)
    print(f"  a transmission doubled from 3 %: found in {n_found(model, doubled, 0, 1)} of 100")


def cost():
    """The fit and the test of 1,000 subjects, beside those of the pooled rows, on one worker."""
    for n_spins, n_steps in (8, 100), (20, 20), (20, 100), (20, 500), (50, 100):
        rng = np.random.default_rng(0)
        coef = panels.sparse_couplings(n_spins, rng, density=3 / n_spins)
        spins = panels.simulate_panel(coef, 1000, n_steps, rng)
        models = [MaximumLikelihood(alpha=1, subjects=subjects) for subjects in (None, "trials")]
        times = [
            [fastest(partial(edges, model, spins, null="theoretical"), 1)[0] for model in models]
            for _ in range(3)
        ]
        pooled, own = np.min(times, axis=0)
        print(f"  {n_spins} x {n_steps}: {own:.3f} s against {pooled:.3f} s, {own / pooled:.2f}")


if __name__ == "__main__":
    run_sections(__doc__, [diaries, simulated, comparisons, cost])
