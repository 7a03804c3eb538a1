"""kiest against its peers: two workers each, compiled code warm, and equal accuracy."""

import itertools
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import KFold
from sklearn.preprocessing import OneHotEncoder
from threadpoolctl import threadpool_limits

import kiest
from benchmarks.measure import N_JOBS, fastest, load_retina
from benchmarks.speed import peers
from kiest.datasets import make_async_ising, make_kinetic_ising, make_kinetic_potts, mask_at_random
from kiest.metrics import coupling_mse


def standard():
    return make_kinetic_ising(10_000, 100, g=1.0, random_state=0)[:2]


def ours(model, *data):
    """Time a fit, and return that with the fit and the exact couplings."""
    exact = model.set_params(n_jobs=N_JOBS, tol=1e-9).fit(*data).coef_
    seconds, model = fastest(partial(model.set_params(tol=1e-4).fit, *data), 4)
    error = np.abs(model.coef_ - exact).max()
    print(f"  {type(model).__name__}: {seconds:.4f} s, {model.n_iter_} passes, error {error:.0e}")
    return seconds, model, exact


def report(name, theirs, seconds, scale=1):
    scaled = f"; timed on one spin in {scale} and scaled" if scale > 1 else ""
    print(
        f"  {name}: {theirs[0] * scale:.3f} s, {theirs[0] * scale / seconds:.1f} times ours "
        f"({theirs[1]}{scaled})"
    )


def against_all(task, seconds, scale, fit):
    """Time each peer. Our ``fit`` is timed after each too, as the machine's speed drifts."""
    spins = np.arange(0, len(task.exact), scale)
    searches = {
        "scikit-learn": partial(peers.best_per_spin, peers.scikit_learn),
        "glum": partial(peers.best_per_spin, peers.glum),
        "nemos": peers.nemos,
    }
    results = {}
    for name, search in searches.items():
        if name == "scikit-learn" or peers.installed(name):
            results[name] = search(task, spins)
            seconds = min(seconds, fastest(fit, 4)[0])
    print(f"  ours at its fastest: {seconds:.4f} s")
    for name, theirs in results.items():
        report(name, theirs, seconds, scale)


def dense():
    """N = 100, L = 10,000, g = 1, to within 2e-4."""
    spins, _ = standard()
    seconds, model, exact = ours(kiest.MaximumLikelihood(), spins)
    inputs, weights = spins[:-1].astype(np.float32), exact.astype(np.float32)
    fields, gradient = np.empty_like(inputs), np.empty_like(weights)
    bare = fastest(
        lambda: np.matmul(inputs.T, np.matmul(inputs, weights, out=fields), out=gradient)
    )[0]
    print(
        f"  that is {seconds / (bare * model.n_iter_):.2f} times two float32 products for each pass"
    )
    against_all(
        peers.Task(spins[:-1], spins[1:], exact, 2e-4), seconds, 1, partial(model.fit, spins)
    )


def retina():
    """297 repeats of 953 bins of 160 cells, to within 1e-3."""
    if (spins := load_retina()) is not None:
        seconds, model, exact = ours(kiest.MaximumLikelihood(), spins)
        inputs, targets = (
            sparse.csr_array(spins[:, :-1].reshape(-1, 160)),
            spins[:, 1:].reshape(-1, 160),
        )
        against_all(
            peers.Task(inputs, targets, exact, 1e-3, scale=4),
            seconds,
            10,
            partial(model.fit, spins),
        )


def reflection():
    """ExpectationReflection on the dense case."""
    spins, coef = standard()
    model = kiest.ExpectationReflection(n_jobs=N_JOBS).fit(spins)
    seconds = fastest(partial(model.fit, spins))[0]
    print(f"  ExpectationReflection: {seconds:.4f} s, MSE {coupling_mse(coef, model.coef_):.3e}")
    if peers.installed("netrd"):
        from netrd.reconstruction import FreeEnergyMinimization

        peer, options = (
            FreeEnergyMinimization(),
            {"threshold_type": "range", "cutoffs": [(-np.inf, np.inf)]},
        )
        theirs = fastest(partial(peer.fit, spins.T.astype(float), **options))[0]
        report(
            "netrd",
            (theirs, f"MSE {coupling_mse(coef, peer.results['weights_matrix']):.3e}"),
            seconds,
        )


def asynchronous():
    """N = 20, L = 10,000,000, g = 0.3, to within 2e-4."""
    spins, mask, _, _ = make_async_ising(10**7, 20, g=0.3, random_state=0)
    seconds, _, exact = ours(kiest.AsyncSUH(), spins, mask)
    for model in kiest.AsyncSHO(), kiest.AsyncAVE():
        print(f"    {ours(model, spins)[0] / seconds:.2f} times AsyncSUH")
    task = peers.Task(spins[:-1], spins[1:], exact, 2e-4, mask=mask[:-1])
    report("scikit-learn", peers.best_per_spin(peers.scikit_learn, task, np.arange(20)), seconds)


def em_round():
    """A whole round of EM on the dense case with half missing, against the paper's M-step alone."""
    masked = mask_at_random(standard()[0], 0.5, random_state=0)
    em = kiest.MissingDataEM(kiest.MaximumLikelihood(alpha=4, n_jobs=N_JOBS), random_state=0).fit(
        masked
    )
    seconds = fastest(partial(em.fit, masked), 8)[0] / em.n_iter_
    print(f"  MissingDataEM: {seconds:.4f} s a round, over {em.n_iter_} rounds")
    exact = kiest.MaximumLikelihood(alpha=4, tol=1e-9).fit(em.restored_).coef_
    task = peers.Task(em.restored_[:-1], em.restored_[1:], exact, 2e-4, alpha=4)
    report("scikit-learn", peers.best_per_spin(peers.scikit_learn, task, np.arange(100)), seconds)


def cross_validation():
    """Eleven penalties and five folds on the dense case."""
    spins, _ = standard()
    model = kiest.MaximumLikelihoodCV(n_jobs=N_JOBS).fit(spins)
    seconds = fastest(partial(model.fit, spins))[0]
    print(f"  MaximumLikelihoodCV: {seconds:.3f} s")
    exact = {
        alpha: kiest.MaximumLikelihood(alpha=alpha, tol=1e-9).fit(spins).coef_
        for alpha in model.alphas_
    }

    def error(inputs, solver, tol, spin):
        search = LogisticRegressionCV(
            Cs=4 / model.alphas_, cv=KFold(5), scoring="neg_log_loss", solver=solver, tol=tol
        )
        search.fit(inputs, spins[1:, spin])
        alpha = min(exact, key=lambda alpha: abs(alpha - 4 / np.ravel(search.C_)[0]))
        return np.abs(search.coef_[0] / 2 - exact[alpha][spin]).max()

    results = []
    for solver, dtype, backend in itertools.product(
        ("lbfgs", "newton-cholesky"), peers.DTYPES, ("threading", "loky")
    ):
        for tol in peers.TOLERANCES[2:8]:
            fit = partial(error, spins[:-1].astype(dtype), solver, tol)
            theirs, errors = fastest(partial(peers.in_parallel, fit, range(0, 100, 10), backend), 1)
            if errors.max() <= 2e-4:
                results.append((theirs, f"{solver}, {dtype.__name__}, tol={tol:.0e}, {backend}"))
                break
    report("LogisticRegressionCV", min(results), seconds, 10)


def potts():
    """KineticPotts on 50 units of four states over 20,000 steps, to 1e-3 in every probability."""
    states, _, _ = make_kinetic_potts(20_000, 50, 4, random_state=0)
    sample = states[:2000]
    exact = kiest.KineticPotts(alpha=1, tol=1e-9, n_jobs=N_JOBS).fit(states).predict_proba(sample)
    fit = partial(kiest.KineticPotts(alpha=1, n_jobs=N_JOBS).fit, states)  # The peer's penalty.
    seconds, model = fastest(fit, 4)
    error = np.abs(model.predict_proba(sample) - exact).max()
    print(f"  KineticPotts: {seconds:.3f} s, {model.n_iter_} passes, error {error:.0e}")

    by_default = fastest(partial(kiest.KineticPotts(n_jobs=N_JOBS).fit, states), 8)[0]
    print(f"  by default, which also chooses the penalty: {by_default:.2f} s")

    one_hot = OneHotEncoder().fit_transform(states[:-1])  # The peer gets its design for free.
    best = np.inf, ""
    solvers = "lbfgs", "newton-cg", "newton-cholesky", "saga"
    for solver, dtype, is_dense in itertools.product(solvers, (np.float32, np.float64), (0, 1)):
        inputs = (one_hot.toarray() if is_dense else one_hot).astype(dtype)
        for tol in 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6:
            peer = LogisticRegression(solver=solver, tol=tol, max_iter=1000)

            def is_accurate(fits, inputs=inputs):
                probas = np.stack([each.predict_proba(inputs[:2000]) for each in fits], axis=1)
                return np.abs(probas - exact[:, : len(fits)]).max() < 1e-3

            # One unit shows the settings that are too rough, or too slow to be the best.
            alone, first = fastest(partial(_fit_units, peer, inputs, states[1:, :1], "loky"), 0.01)
            if 50 * alone / N_JOBS > 3 * best[0]:
                break
            if not is_accurate(first):
                continue
            for backend in "loky", "threading":
                theirs, fits = fastest(partial(_fit_units, peer, inputs, states[1:], backend), 3)
                if is_accurate(fits):
                    layout = "dense" if is_dense else "sparse"
                    best = min(
                        best, (theirs, f"{solver}, {dtype.__name__}, {layout}, {tol=}, {backend}")
                    )
            if is_accurate(fits):
                break
    report("scikit-learn", best, min(seconds, fastest(fit, 4)[0]))


def _fit_units(peer, inputs, outcomes, backend):
    n_jobs = min(N_JOBS, outcomes.shape[1])
    with threadpool_limits(1):
        return Parallel(n_jobs, backend)(delayed(clone(peer).fit)(inputs, y) for y in outcomes.T)
