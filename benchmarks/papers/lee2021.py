"""Lee, Periwal & Jo, Phys. Rev. E 104, 024119 (2021)."""

import numpy as np

import kiest
from benchmarks.measure import load_retina
from benchmarks.papers.figures import Paper, curves, pairs, scatter
from kiest import metrics
from kiest.datasets import make_equilibrium_ising, make_kinetic_ising, mask_at_random

paper = Paper("lee2021", __doc__)
LINEAR = "linear", "linear"
N_SPINS, N_SMALLER = paper.size((40, 30), (100, 80))
NEQ = kiest.MaximumLikelihood(alpha=4, n_jobs=-1)
EQ = kiest.PseudoLikelihood(alpha=4, n_jobs=-1)


def by_rule(inner, masked):
    em = kiest.MissingDataEM(inner, random_state=0)
    return kiest.DiscrepancyStopping(em).fit(masked)


def quality(data, fraction, inner=NEQ):
    spins, coef, _ = data
    masked = mask_at_random(spins, fraction, random_state=0)
    model = (
        by_rule(inner, masked)
        if inner
        else kiest.MissingDataEM(random_state=0, n_jobs=-1).fit(masked)
    )
    return metrics.restoration_accuracy(spins, model.restored_, masked), metrics.coupling_rmse(
        coef, model.coef_
    )


def accuracy_and_error(panels, title, x, xlabel, results, scales, rescale=1):
    """Draw two panels from a list of (accuracy, RMSE) for each name."""
    accuracy, error = (
        {name: np.array(rows)[:, k] for name, rows in results.items()} for k in (0, 1)
    )
    curves(
        next(panels),
        f"{title}: accuracy",
        x,
        accuracy,
        xlabel,
        "restoration accuracy",
        (scales[0], "linear"),
    )
    error = {name: values / rescale for name, values in error.items()}
    curves(
        next(panels),
        f"{title}: error",
        x,
        error,
        xlabel,
        "RMSE" + " / (g / √N)" * (np.ndim(rescale) > 0),
        scales,
    )


def figure_1(panels, data):
    masked = mask_at_random(data[0], 0.7, random_state=0)
    print(f"The rule stops in round {by_rule(NEQ, masked).n_iter_}")
    rounds = [1, 5, 10, 15, 20, 25, 30, 45, 60]
    fits = {
        n: kiest.MissingDataEM(NEQ, max_iter=n, tol=0, random_state=0).fit(masked) for n in rounds
    }
    last = {n: kiest.MaximumLikelihood(alpha=4).fit(fit.restored_).coef_ for n, fit in fits.items()}
    errors = {"the fit to the draw": [metrics.coupling_rmse(data[1], last[n]) for n in rounds]}
    curves(next(panels), "Fig. 1: error", rounds, errors, "round", "RMSE", LINEAR)
    kiest.plot.DiscrepancyDisplay.from_estimator(fits[60], ax=next(panels)).ax_.set_title(
        "Fig. 1: discrepancy"
    )


def figure_5(panels, spins):
    masked = mask_at_random(spins, 0.5, random_state=0)
    models = {"NEQ": NEQ, "EQ": EQ, "NULL": kiest.IndependentSpins()}
    restored = {name: by_rule(inner, masked).restored_ for name, inner in models.items()}
    for name, draw in restored.items():
        print(f"{name} restores {metrics.restoration_accuracy(spins, draw, masked):.2%}")
    for name, statistic in (
        ("C", lambda x: pairs(metrics.covariance(x))),
        ("D", metrics.delayed_covariance),
    ):
        clouds = {model: statistic(draw) for model, draw in restored.items()}
        scatter(next(panels), f"Fig. 5: {name}", statistic(spins), clouds, "true", "restored")
    counts = {
        name: metrics.activity_distribution(x)[:25:3]
        for name, x in (restored | {"data": spins}).items()
    }
    curves(next(panels), "Fig. 5: P(K)", range(0, 25, 3), counts, "K", "share", ("linear", "log"))


with paper.figure(4, 4) as panels:
    standard = make_kinetic_ising(N_SPINS**2, N_SPINS, random_state=0)
    figure_1(panels, standard)
    fractions = [0.1, 0.3, 0.5, 0.7, 0.8]
    results = {
        name: [quality(standard, p, inner) for p in fractions]
        for name, inner in [("rule", NEQ), ("default EM", None)]
    }
    accuracy_and_error(panels, "Fig. 2", fractions, "p", results, LINEAR)

    strengths = np.array([0.1, 0.3, 1, 3, 10])
    data = [make_kinetic_ising(N_SMALLER**2, N_SMALLER, g=g, random_state=0) for g in strengths]
    results = {f"p = {p}": [quality(each, p) for each in data] for p in (0.3, 0.5, 0.7)}
    accuracy_and_error(
        panels, "Fig. 3", strengths, "g", results, ("log", "log"), strengths / N_SMALLER**0.5
    )

    ratios = [0.125, 0.5, 2, 8]
    data = [make_kinetic_ising(int(r * N_SMALLER**2), N_SMALLER, random_state=0) for r in ratios]
    results = {f"p = {p}": [quality(each, p) for each in data] for p in (0.3, 0.5, 0.7)}
    accuracy_and_error(panels, "Fig. 4", ratios, "L / N²", results, ("log", "log"))

    gibbs = make_equilibrium_ising(N_SPINS**2, N_SPINS, g=1.0, random_state=0)
    accuracy_and_error(
        panels,
        "Fig. A2",
        fractions,
        "p",
        {"rule": [quality(gibbs, p, EQ) for p in fractions]},
        LINEAR,
    )
    fits = {
        f"p = {p}": by_rule(EQ, mask_at_random(gibbs[0], p, random_state=0)) for p in (0.7, 0.3)
    }
    scatter(
        next(panels),
        "Fig. A2: couplings",
        pairs(gibbs[1]),
        {name: pairs(fit.coef_) for name, fit in fits.items()},
        "true",
        "inferred",
    )
    clouds = {name: pairs(metrics.covariance(fit.restored_)) for name, fit in fits.items()}
    scatter(
        next(panels), "Fig. A2: C", pairs(metrics.covariance(gibbs[0])), clouds, "true", "restored"
    )

    if (retina := load_retina(60)) is not None:
        figure_5(panels, retina[: paper.size(30, None)])
    for ax in panels:
        ax.set_axis_off()
