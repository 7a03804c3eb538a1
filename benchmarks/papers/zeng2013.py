"""Zeng, Alava, Aurell, Hertz & Roudi, Phys. Rev. Lett. 110, 210601 (2013)."""

import numpy as np

import kiest
from benchmarks.measure import load_retina
from benchmarks.papers.figures import Paper, curves, pairs, scatter, sweep
from kiest.datasets import make_async_ising
from kiest.metrics import coupling_mse

paper = Paper("zeng2013", __doc__)
LENGTH, N_NETWORKS = paper.size(10**6, 10**7), paper.size(1, 3)
MODELS = {
    "nMF": kiest.AsyncNaiveMeanField(),
    "TAP": kiest.AsyncTAP(),
    "AVE": kiest.AsyncAVE(n_jobs=-1),
    "SHO": kiest.AsyncSHO(n_jobs=-1),
    "SUH": kiest.AsyncSUH(n_jobs=-1),
}


def errors(seed, n_steps=LENGTH, n_spins=20, g=0.3, field=0.0):
    spins, mask, coef, _ = make_async_ising(
        int(n_steps), n_spins, g=g, intercept=field, random_state=seed
    )
    fits = {
        name: coupling_mse(coef, model.fit(spins, mask).coef_) for name, model in MODELS.items()
    }
    return fits | {"theory: 1/γT": n_spins / n_steps}


with paper.figure(2, 3) as panels:
    for title, name, values, scale, measure in (
        (
            "Fig. 1a",
            "L",
            [LENGTH / 100, LENGTH / 10, LENGTH],
            "log",
            lambda x, seed: errors(seed, x),
        ),
        ("Fig. 1b", "N", [10, 20, 30], "linear", lambda x, seed: errors(seed, LENGTH * x / 20, x)),
        ("Fig. 1c", "field", [0, 0.5, 1], "linear", lambda x, seed: errors(seed, field=x)),
        ("Fig. 1d", "1/g", [1, 2, 5, 10], "linear", lambda x, seed: errors(seed, g=1 / x)),
    ):
        curves(
            next(panels),
            title,
            values,
            sweep(measure, values, N_NETWORKS),
            name,
            "MSE",
            (scale, "log"),
        )
    if (spins := load_retina(20)) is not None:
        equilibrium = pairs(kiest.BoltzmannMachine().fit(spins).coef_)
        full = kiest.AsyncAVE(update_rate=1.0).fit(spins).coef_
        tied = (
            kiest.AsyncAVE(update_rate=1.0, symmetric=True, self_couplings=False).fit(spins).coef_
        )
        rated = kiest.AsyncAVE(symmetric=True, self_couplings=False).fit(spins)
        print(f"Rates: {np.round(np.sort(rated.update_rate_)[[0, -1]], 2)} per bin")
        labels = "equilibrium", "asynchronous"
        scatter(
            next(panels),
            "Fig. 2a",
            equilibrium,
            {"J_ij": pairs(full), "J_ji": pairs(full.T)},
            *labels,
        )
        scatter(
            next(panels),
            "Fig. 2b",
            equilibrium,
            {"rate 1": pairs(tied), "estimated rate": pairs(rated.coef_)},
            *labels,
        )
