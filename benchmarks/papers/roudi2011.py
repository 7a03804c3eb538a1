"""Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011)."""

import numpy as np

import kiest
from benchmarks.papers.figures import Paper, curves, scatter, sweep
from kiest.datasets import make_kinetic_ising
from kiest.metrics import coupling_mse

paper = Paper("roudi2011", __doc__)
lengths = 10.0 ** np.arange(3, paper.size(7, 8))

with paper.figure(1, 4) as panels:
    for g in 0.1, 0.16:

        def errors(n_steps, seed, g=g):
            spins, coef, _ = make_kinetic_ising(int(n_steps), 20, g=g, random_state=seed)
            models = {"nMF": kiest.NaiveMeanField(), "TAP": kiest.TAP()}
            return {name: coupling_mse(coef, m.fit(spins).coef_) for name, m in models.items()}

        lines = sweep(errors, lengths, paper.size(1, 3)) | {
            "theory: 1/L + g⁶/N": 1 / lengths + g**6 / 20
        }
        curves(next(panels), f"Error against L, g = {g}", lengths, lines, "L", "MSE")

    drive = 0.5 * np.sin(2 * np.pi * np.arange(paper.size(1000, 20_000)) / 10)[:, None]
    spins, coef, _ = make_kinetic_ising(
        len(drive) + 1, 20, g=0.16, intercept=drive, n_trials=100, random_state=0
    )
    fits = {
        "stationary nMF": kiest.NaiveMeanField().fit(spins),
        "non-stationary TAP": kiest.NonstationaryMeanField(method="tap").fit(spins),
    }
    scatter(
        next(panels),
        "Sinusoidal field: couplings",
        coef,
        {name: fit.coef_ for name, fit in fits.items()},
        "true",
        "inferred",
    )
    for name, fit in fits.items():
        print(
            f"  {name}: MSE {coupling_mse(coef, fit.coef_):.2g}, "
            f"bias {(fit.coef_ - coef).mean():.4f}"
        )
    fields = {
        "inferred, mean of spins": fits["non-stationary TAP"].intercept_[:20].mean(axis=1),
        "theory": drive[:20, 0],
    }
    curves(next(panels), "Sinusoidal field", range(20), fields, "t", "field", ("linear", "linear"))
