"""What covariates, long histories and the bootstrap do, on data whose truth is known."""

import warnings

import numpy as np

import kiest
from kiest.datasets import make_kinetic_ising
from kiest.inspection import bootstrap_edges, edge_table


def smooth_drive():
    """200 networks of 20 spins, 15 % of pairs coupled, over 20,000 steps of one slow sine."""
    signal, rows = np.sin(np.arange(20_000) / 100)[:, None], []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        coef = 0.15 * (rng.random((20, 20)) < 0.15) * rng.choice([-1, 1], (20, 20))
        drive = -0.5 + signal[:-1] * rng.uniform(0.5, 0.9, 20)
        spins = make_kinetic_ising(len(signal), coef=coef, intercept=drive, random_state=seed)[0]
        for data, covariates in (spins, None), (np.hstack([spins, signal]), [-1]):
            table = edge_table(
                kiest.MaximumLikelihood(covariates=covariates).fit(data), data, null="theoretical"
            )
            called, false = table.significant, coef[table.target, table.source] == 0
            rows.append([called[false].mean(), false[called].mean(), called[~false].mean()])
    for name, means in zip(("without", "with"), np.reshape(rows, (-1, 2, 3)).mean(0), strict=True):
        print(
            "  {} the covariate: {:.1%} of unconnected pairs, FDR {:.1%}, power {:.2f}".format(
                name, *means
            )
        )


def bootstrap():
    """The coverage of 95 % intervals for maximum likelihood, over ten networks of 20 spins."""
    for shape in {"n_steps": 5000}, {"n_steps": 100, "n_trials": 50}:
        covered = []
        for seed in range(10):
            spins, coef, _ = make_kinetic_ising(n_spins=20, random_state=seed, **shape)
            table = bootstrap_edges(kiest.MaximumLikelihood(), spins, random_state=seed, n_jobs=2)
            true = coef[table.target, table.source]
            covered.append(((table.lower <= true) & (true <= table.upper)).mean())
        print(f"  {np.mean(covered):.1%}: {shape}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in smooth_drive, bootstrap:
        print(section.__doc__)
        section()
