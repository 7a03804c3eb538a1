"""Hoang, Song, Periwal & Jo, Phys. Rev. E 99, 023311 (2019)."""

import numpy as np

import kiest
from benchmarks.papers.figures import Paper, curves, scatter, sweep
from kiest.datasets import make_couplings, make_kinetic_ising
from kiest.metrics import coupling_mse

paper = Paper("hoang2019", __doc__)
N_SPINS = paper.size(50, 200)


def against_likelihood(ratio, seed):
    results = {}
    for g in 1.2, 6:
        spins, coef, _ = make_kinetic_ising(ratio * N_SPINS, N_SPINS, g=g, random_state=seed)
        for name, model in (
            ("reflection", kiest.ExpectationReflection(stopping="threshold", n_jobs=-1)),
            ("ML", kiest.MaximumLikelihood(alpha=0, n_jobs=-1)),
        ):
            error = coupling_mse(coef, model.fit(spins).coef_)
            # On separable data, plain maximum likelihood has no finite estimate to draw.
            results[f"{name}, g = {g}"] = error if error < 10 else np.nan
    return results


def structured(n_steps, pattern):
    coef = make_couplings(40, g=0.7, pattern=pattern, width=5, random_state=0)
    return coef, make_kinetic_ising(n_steps, coef=coef, random_state=0)[0]


def stopping(n_steps, seed):
    results = {}
    for pattern in "band", "block":
        coef, spins = structured(n_steps, pattern)
        results[f"{pattern}, cost rule"] = coupling_mse(
            coef, kiest.ExpectationReflection().fit(spins).coef_
        )
        stops = (
            kiest.ExpectationReflection(stopping="threshold", threshold=0, max_iter=int(n))
            for n in np.unique(np.geomspace(1, 100, 15).round())
        )
        results[f"{pattern}, best round"] = min(
            coupling_mse(coef, m.fit(spins).coef_) for m in stops
        )
    return results


with paper.figure(2, 3) as panels:
    ratios = [10, 20, 40, 80, 160]
    curves(next(panels), "Fig. 2d", ratios, sweep(against_likelihood, ratios), "L / N", "MSE")
    for pattern in "band", "block":
        coef, spins = structured(12_800, pattern)
        ax, inferred = next(panels), kiest.ExpectationReflection().fit(spins).coef_
        ax.imshow(np.where(np.tri(40), coef, inferred), "RdBu_r", vmin=-0.25, vmax=0.25)
        ax.set_title(f"Fig. 3, {pattern}:\ntrue below, inferred above")
    lengths = [800, 3200, 12_800]
    curves(next(panels), "Fig. 3k, l", lengths, sweep(stopping, lengths), "L", "MSE")

    n = paper.size(20, 40)
    quadratic = np.triu(np.random.default_rng(0).normal(0, 1 / n, (n, n, n)), 1)
    quadratic += quadratic.mT
    lengths = [10 * n**2, 40 * n**2, 160 * n**2]
    spins, coef, _ = make_kinetic_ising(lengths[-1], n, quadratic_coef=quadratic, random_state=0)
    fits = {
        f"L = {length:,}": kiest.ExpectationReflection(order=2, n_jobs=-1).fit(spins[:length])
        for length in lengths
    }
    scatter(
        next(panels),
        "Fig. 4a",
        coef,
        {name: fit.coef_ for name, fit in fits.items()},
        "true J",
        "inferred J",
    )
    scatter(
        next(panels),
        "Fig. 4b",
        quadratic,
        {name: fit.quadratic_coef_ for name, fit in fits.items()},
        "true Q",
        "inferred Q",
    )
    print(
        "  MSE of Q:",
        [f"{coupling_mse(quadratic, fit.quadratic_coef_):.2g}" for fit in fits.values()],
    )
