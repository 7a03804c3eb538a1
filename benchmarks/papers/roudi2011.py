"""Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011), and J. Stat. Mech. P03031 (2011)."""

from functools import partial

import numpy as np

import kiest
from benchmarks.papers.figures import LINEAR, Paper, curves, scatter, sweep
from kiest.datasets import make_kinetic_ising
from kiest.dynamics import forward_mean_field
from kiest.metrics import coupling_mse

paper = Paper("roudi2011", __doc__)
N = 20
MODELS = {
    "exact": kiest.MaximumLikelihood(alpha=1, n_jobs=-1),
    "nMF": kiest.NaiveMeanField(),
    "TAP": kiest.TAP(),
}


def sinusoid(n_steps):
    return 0.5 * np.sin(2 * np.pi * np.arange(n_steps) / 10)[:, None]


def errors(n_steps, seed, g):
    spins, coef, _ = make_kinetic_ising(int(n_steps), N, g=g, random_state=seed)
    return {name: coupling_mse(coef, model.fit(spins).coef_) for name, model in MODELS.items()}


def figure_1(panels):
    lengths = 10.0 ** np.arange(4, paper.size(7, 8))
    for g in 0.1, 0.12, 0.14, 0.16:
        lines = sweep(partial(errors, g=g), lengths, paper.size(1, 2)) | {
            "theory, exact": 1 / lengths,
            "theory, nMF": 1 / lengths + g**6 / N,
            "theory, TAP": 1 / lengths + 4 * g**10 / N + 20 * g**6 / (3 * N**3),
        }
        curves(next(panels), f"Fig. 1, g = {g}", lengths, lines, "L", "MSE")


def figure_2(panels):
    for n_steps in 10**4, 10**6:
        spins, coef, _ = make_kinetic_ising(n_steps, N, g=0.35, random_state=0)
        clouds = {name: MODELS[name].fit(spins).coef_ for name in ("nMF", "TAP")}
        scatter(next(panels), f"Fig. 2, L = {n_steps:,}", coef, clouds, "true", "inferred")


def driven_fits(n_trials):
    drive = sinusoid(paper.size(10**5, 10**7) // n_trials)
    spins, coef, _ = make_kinetic_ising(
        len(drive) + 1, N, g=0.16, intercept=drive, n_trials=n_trials, random_state=0
    )
    # The paper does not shrink the fields, which would leave some of the drive to the couplings.
    driven = partial(kiest.NonstationaryMeanField, field_alpha=1e-3, n_jobs=-1)
    fits = {"stationary": kiest.NaiveMeanField().fit(spins).coef_} | {
        method: driven(method=method).fit(spins).coef_
        for method in ("naive", "tap", "iterative_tap")
    }
    for name, fit in fits.items():
        error, slope = coupling_mse(coef, fit), np.polyfit(coef.ravel(), fit.ravel(), 1)[0]
        print(f"{name}, {n_trials} repeats: MSE {error:.2g}, slope {slope:.3f}")
    return drive, spins, coef, fits


def figure_3(panels):
    driven_fits(1000)
    drive, spins, coef, fits = driven_fits(100)
    drawn = {"non-stationary nMF": fits["naive"], "stationary nMF": fits["stationary"]}
    scatter(next(panels), "Fig. 3a, b", coef, drawn, "true", "inferred")

    means = spins.mean(axis=0)
    fields = {
        name: (np.arctanh(means[1:]) - means[:-1] @ fit.T).mean(axis=1)  # Eq. 10, solved for h.
        for name, fit in drawn.items()
    }
    for name, field in fields.items():
        print(f"{name}: the field's amplitude is {2**0.5 * field.std():.3f}, and in truth 0.5")
    lines = {name: field[:21] for name, field in (fields | {"theory": drive[:, 0]}).items()}
    curves(ax := next(panels), "Fig. 3c", range(21), lines, "t", "field, mean of spins", LINEAR)
    ax.set_ylim(top=0.95)  # Room for the legend.


def forward_errors(g, seed, n_trials, driven):
    """Predict each m(t + 1) from the measured m(t)."""
    constant = np.random.default_rng(seed).normal(size=N)
    fields = np.broadcast_to(2 * sinusoid(20) if driven else constant, (20, N))
    spins, coef, _ = make_kinetic_ising(
        21, N, g=g, intercept=fields, n_trials=int(n_trials), random_state=seed
    )
    means, errors = spins.mean(axis=0), {}
    for name, method in ("nMF", "naive"), ("TAP", "tap"):
        predicted = [
            forward_mean_field(coef, field, 2, initial=mean, method=method)[1]
            for field, mean in zip(fields, means, strict=False)
        ]
        errors[name] = np.mean((predicted - means[1:]) ** 2)
    return errors


def forward_equations(panels):
    strengths, repeats = [0.1, 0.2, 0.3, 0.5, 0.7], 10.0 ** np.arange(2, paper.size(5, 6))
    for name, driven in ("constant", False), ("sinusoidal", True):
        measure = partial(forward_errors, driven=driven)
        lines = sweep(partial(measure, n_trials=repeats[-1]), strengths, 2)
        title = f"Forward equations, {name} field"
        curves(next(panels), title, strengths, lines, "g", "MSE of m", ("linear", "log"))
        lines = sweep(lambda r, seed, measure=measure: measure(0.3, seed, r), repeats, 2)
        curves(next(panels), "The same at g = 0.3", repeats, lines, "repeats", "MSE of m")


with paper.figure(3, 4) as panels:
    for draw in figure_1, figure_2, figure_3, forward_equations:
        draw(panels)
