"""Other libraries on the same regressions, each searched for its fastest setting."""

import itertools
import time
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.measure import N_JOBS, fastest

TOLERANCES = [10 ** (-k / 2) for k in range(4, 19)]
_LONG_FIT = 20  # Seconds. A fit that takes longer is neither repeated nor made tighter.
DTYPES = np.float32, np.float64


@dataclass
class Task:
    """Regressions whose weights are ``scale`` times kiest's: 2 on ±1 inputs, 4 on 0/1."""

    inputs: Any
    targets: np.ndarray
    exact: np.ndarray
    accuracy: float
    scale: int = 2
    alpha: float = 1.0
    mask: Any = None

    def data(self, dtype):
        return self.inputs if self.mask is not None else self.inputs.astype(dtype)

    def rows(self, inputs, spin, dtype):
        if self.mask is None:
            return inputs, self.targets[:, spin]
        chosen = np.flatnonzero(self.mask[:, spin])
        return inputs[chosen].astype(dtype), self.targets[chosen, spin]


def scikit_learn(task, inputs, spin, solver, dtype, tol):
    model = LogisticRegression(C=task.scale**2 / task.alpha, solver=solver, tol=tol, max_iter=2000)
    return model.fit(*task.rows(inputs, spin, dtype)).coef_[0] / task.scale


def glum(task, inputs, spin, solver, dtype, tol):
    from glum import GeneralizedLinearRegressor

    alpha = task.alpha / task.scale**2 / inputs.shape[0]
    model = GeneralizedLinearRegressor(
        family="binomial", alpha=alpha, l1_ratio=0, solver=solver, gradient_tol=tol
    )
    return model.fit(inputs, (task.targets[:, spin] > 0).astype(dtype)).coef_ / task.scale


SOLVERS = {scikit_learn: ("lbfgs", "newton-cholesky", "newton-cg"), glum: ("irls-ls", "lbfgs")}


def in_parallel(fit, spins, backend):
    with threadpool_limits(1):
        return np.array(Parallel(N_JOBS, backend=backend)(delayed(fit)(spin) for spin in spins))


def best_per_spin(peer, task, spins):
    """Return the time of the fastest setting that is accurate on all ``spins``, and its name."""
    probes, candidates = spins[:: max(1, len(spins) // 2)], []
    for solver, dtype in itertools.product(SOLVERS[peer], DTYPES):
        fit = partial(peer, task, task.data(dtype), solver=solver, dtype=dtype)
        limit = 2 * min((seconds for seconds, *_ in candidates), default=np.inf)
        if found := _loosest(fit, task, probes, "threading", TOLERANCES, limit):
            candidates.append((*found, fit, f"{solver}, {dtype.__name__}"))
    results = []
    for _, tol, fit, name in sorted(candidates, key=lambda candidate: candidate[0])[:2]:
        if found := _loosest(
            fit, task, spins, "threading", [t for t in TOLERANCES if t <= tol], np.inf
        ):
            tuned = partial(fit, tol=found[1])
            in_parallel(tuned, probes, "loky")  # Starting the processes is not counted.
            for backend in "threading", "loky":
                seconds = fastest(partial(in_parallel, tuned, spins, backend))[0]
                seconds = min(seconds, found[0]) if backend == "threading" else seconds
                results.append((seconds, f"{name}, tol={found[1]:.0e}, {backend}"))
    return min(results, default=(np.nan, "no setting was accurate enough"))


def _loosest(fit, task, spins, backend, tolerances, limit):
    """Return the time and tolerance of the first accurate fit, unless one takes over ``limit``."""
    for tol in tolerances:
        start = time.perf_counter()
        coef = in_parallel(partial(fit, tol=tol), spins, backend)
        seconds = time.perf_counter() - start
        if np.abs(coef - task.exact[spins]).max() <= task.accuracy:
            return seconds, tol
        if seconds > limit:
            break
    return None


def nemos(task, spins):
    """Return the time and name of ``PopulationGLM``'s loosest accurate setting."""
    import jax
    from nemos.glm import PopulationGLM

    inputs = task.inputs.toarray() if sparse.issparse(task.inputs) else task.inputs
    for dtype, tol in [
        (np.float32, 1e-3),
        (np.float32, 1e-4),
        *((np.float64, 10.0**-k) for k in range(4, 9)),
    ]:
        jax.config.update("jax_enable_x64", dtype == np.float64)
        model = partial(
            PopulationGLM,
            observation_model="Bernoulli",
            regularizer="Ridge",
            regularizer_strength=task.alpha / task.scale**2 / len(inputs),
            solver_name="LBFGS",
            solver_kwargs={"tol": tol, "maxiter": 2000},
        )
        data = inputs.astype(dtype), (task.targets[:, spins] > 0).astype(dtype)

        def fit(model=model, data=data):
            return np.asarray(model().fit(*data).coef_)

        seconds, coef = fastest(fit, 1e-9)
        if seconds <= _LONG_FIT:  # The first fit also compiles, so a short one is timed again.
            seconds, coef = fastest(fit, 5)
        if np.abs(coef.T / task.scale - task.exact[spins]).max() <= task.accuracy:
            return seconds, f"LBFGS, {dtype.__name__}, tol={tol:.0e}"
        if seconds > _LONG_FIT:
            return (
                seconds,
                f"not yet accurate: LBFGS, {dtype.__name__}, tol={tol:.0e}",
            )
    return np.nan, "no setting was accurate enough"


def installed(name):
    if not (found := find_spec(name) is not None):
        print(f"  {name} is skipped: it is not installed")
    return found
