"""Error bars with gaps, hidden units, and gaps in asynchronous data, where the truth is known."""

import sys
import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import GridSearchCV, KFold

import kiest
from benchmarks.measure import N_JOBS, load_retina, resident
from kiest.datasets import make_async_ising, make_kinetic_ising, mask_at_random
from kiest.inspection import edge_table
from kiest.metrics import coupling_rmse

N_NETWORKS = 4


def in_blocks(spins, fraction, length, seed):
    """Hide a share of each unit, in blocks of its own."""
    hidden = (
        np.random.default_rng(seed).random((-(-len(spins) // length), spins.shape[1])) < fraction
    )
    return np.where(np.repeat(hidden, length, axis=0)[: len(spins)], np.nan, spins)


def network(kind, seed):
    """N = 40, L = 8,000. Sparse has a tenth of the couplings, and rare is that, 4 % active."""
    if kind == "dense":
        return make_kinetic_ising(8000, 40, random_state=seed)[:2]
    rng = np.random.default_rng(seed)
    coef = (rng.random((40, 40)) < 0.1) * rng.normal(0, 0.3 if kind == "rare" else 0.5, (40, 40))
    intercept = -1.7 + 0.92 * coef.sum(axis=1) if kind == "rare" else 0.0
    return make_kinetic_ising(8000, coef=coef, intercept=intercept, random_state=seed)[:2]


def one_posterior(kind, fraction, length, seed):
    spins, coef = network(kind, seed)
    masked = in_blocks(spins, fraction, length, seed + 1000)
    start, model = (
        time.perf_counter(),
        kiest.MissingDataEM(posterior=True, random_state=seed).fit(masked),
    )
    seconds, table = time.perf_counter() - start, edge_table(model, masked)
    false, called = coef[table.target, table.source] == 0, table.significant
    return [
        (np.abs(model.coef_ - coef) < 1.96 * model.coef_std_).mean(),
        coupling_rmse(coef, model.coef_),
        coupling_rmse(coef, kiest.MissingDataEM(random_state=seed).fit(masked).coef_),
        (false & called).sum() / max(called.sum(), 1),
        called[~false].mean(),
        model.n_iter_,
        seconds,
    ]


def posterior(kinds=("dense", "sparse", "rare")):
    """Coverage, RMSE beside the default's, FDR, power, rounds and seconds, over four networks."""
    for kind in kinds:
        for fraction, length in (0.3, 1), (0.5, 1), (0.7, 1), (0.5, 100):
            runs = (
                delayed(one_posterior)(kind, fraction, length, seed) for seed in range(N_NETWORKS)
            )
            means = np.mean(Parallel(N_JOBS)(runs), axis=0)
            line = "{:.1%}, {:.4f} ({:.4f}), {:.1%}, {:.2f}, {:.0f}, {:.0f} s".format(*means)
            print(f"  {kind}, {fraction} in blocks of {length}: {line}")


def hidden():
    """The RMSE among the visible units: ignoring the hidden ones, with them, and seeing them."""
    for n_spins, n_hidden, g, n_steps in (
        (40, 8, 2, 20_000),
        (40, 8, 4, 20_000),
        (100, 40, 4, 40_000),
    ):
        for seed in range(2 if n_spins < 100 else 1):
            spins, coef, _ = make_kinetic_ising(n_steps, n_spins, g=g, random_state=seed)
            seen, plain = (
                slice(n_spins - n_hidden),
                kiest.MaximumLikelihood(alpha="auto", n_jobs=N_JOBS),
            )
            start = time.perf_counter()
            model = kiest.HiddenUnits(n_hidden=n_hidden, random_state=0, n_jobs=N_JOBS).fit(
                spins[:, seen]
            )
            cost = f"{model.n_iter_} rounds, {time.perf_counter() - start:.0f} s"
            fits = plain.fit(spins[:, seen]).coef_, model.coef_, plain.fit(spins).coef_[seen, seen]
            errors = ", ".join(f"{coupling_rmse(coef[seen, seen], fit):.4f}" for fit in fits)
            print(f"  N = {n_spins}, {n_hidden} hidden, g = {g}, L = {n_steps}: {errors}; {cost}")


def number():
    """The number of hidden units that a search finds, at N = 40 and L = 20,000."""
    for n_hidden, g in (8, 2), (8, 4), (0, 2):
        spins = make_kinetic_ising(20_000, 40, g=g, random_state=0)[0][:, : 40 - n_hidden]
        grid = {"n_hidden": (4, 6, 8, 10, 12) if n_hidden else (0, 2, 4)}
        search = GridSearchCV(
            kiest.HiddenUnits(random_state=0), grid, cv=KFold(2), refit=False, n_jobs=N_JOBS
        )
        scores = search.fit(spins).cv_results_["mean_test_score"].round(4)
        print(f"  {n_hidden} at g = {g}: {search.best_params_}, {scores}")


def asynchronous():
    """The RMSE with 30 % of each unit missing in blocks of 200, and on the complete data."""
    for seed in range(2):
        spins, mask, coef, _ = make_async_ising(200_000, 20, g=1.0, random_state=seed)
        masked = in_blocks(spins, 0.3, 200, seed)
        for model, updates in (kiest.AsyncSUH(), mask), (kiest.AsyncSHO(), None):
            em = kiest.MissingDataEM(model, random_state=0, n_jobs=N_JOBS).fit(masked, updates)
            errors = [coupling_rmse(coef, fit.coef_) for fit in (em, model.fit(spins, updates))]
            print(f"  {model}: {errors[0]:.4f}, {errors[1]:.4f}, in {em.n_iter_} rounds")


def retina():
    """Hidden units for the 60 most active cells, with every fifth repeat held out."""
    if (spins := load_retina(60)) is not None:
        train, test = spins[np.arange(len(spins)) % 5 > 0], spins[::5]
        for n_hidden in 0, 2, 6:
            model = kiest.HiddenUnits(n_hidden=n_hidden, random_state=0, n_jobs=N_JOBS).fit(train)
            print(f"  {n_hidden}: {model.score(test):.4f}, in {model.n_iter_} rounds")


def memory():
    """The whole retina, with half of its entries missing."""
    if (spins := load_retina()) is not None:
        masked, start = mask_at_random(spins, 0.5, random_state=0), time.perf_counter()
        model = kiest.MissingDataEM(random_state=0, n_jobs=N_JOBS).fit(masked)
        cost = f"{time.perf_counter() - start:.0f} s, {model.n_iter_} rounds"
        print(f"  {cost}, peak {resident('VmHWM'):,.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in memory, posterior, hidden, number, asynchronous, retina:
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            print(section.__doc__)
            section()
