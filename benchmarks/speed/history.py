"""Covariates and long histories, against libraries that are given the explicit design."""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import kiest
from benchmarks.measure import N_JOBS, fastest, forget_peak, resident
from benchmarks.speed import peers
from benchmarks.speed.ratios import report
from kiest.models.kinetic import KineticModel
from kiest.models.simulation_input import SimulationInput
from kiest.models.terms import Terms

N, STEPS, LAGS, BASIS, COVARIATES = 100, 100_000, 20, 4, 10


def recording():
    """Refractory units, 3.5 % active, with a tenth of the pairs coupled and ten smooth drives."""
    rng, lags = np.random.default_rng(0), np.arange(LAGS)
    drives = gaussian_filter1d(rng.standard_normal((STEPS, COVARIATES)), 20, axis=0)
    drives = (drives - drives.mean(axis=0)) / drives.std(axis=0)
    strengths = (rng.random((N, N)) < 0.1) * rng.normal(0, 0.15, (N, N))
    couplings = strengths * np.exp(-lags / 4)[:, None, None]
    couplings[:, range(N), range(N)] = -0.6 * np.exp(-lags / 2)[:, None]
    fields = np.log(rng.lognormal(np.log(0.025), 0.5, N)) / 2 + 0.94 * couplings.sum(axis=(0, 2))
    terms = Terms(couplings, fields, covariates=rng.normal(0, 0.1, (N, COVARIATES)))
    given = SimulationInput(covariates=np.roll(drives, 1, axis=0))
    return KineticModel(terms, np.full(N, -0.94)).sample(STEPS, rng, given=given), drives


def weights(model):
    filtered = np.einsum("lb,lij->ibj", model.basis_, model.lag_coef_).reshape(N, -1)
    return np.hstack([filtered, model.covariate_coef_])


def history():
    """100 spiking units, 100,000 bins, 10 covariates, 20 lags in 4 functions, to within 1e-3."""
    spins, drives = recording()
    data = np.hstack([spins, drives])
    model = kiest.MaximumLikelihood(
        n_lags=LAGS, n_basis=BASIS, covariates=slice(N, None), n_jobs=N_JOBS
    ).fit(data)
    forget_peak()
    seconds = fastest(partial(model.fit, data), 6)[0]
    found, n_passes, peak = weights(model), model.n_iter_, resident("VmHWM")
    exact = weights(model.set_params(tol=1e-8).fit(data))
    error = np.abs(found - exact).max()
    print(f"  kiest: {seconds:.2f} s, {n_passes} passes, error {error:.0e}, peak {peak:.0f} MB")
    # The peers get centred columns, on which they converge sooner, and are not timed making them.
    filtered = [lfilter(taps, 1, spins, axis=0) for taps in model.basis_.T]
    inputs = np.hstack([*filtered, drives])[LAGS - 1 : -1]
    task = peers.Task(inputs - inputs.mean(axis=0), spins[LAGS:], exact, 1e-3)
    some = np.arange(0, N, 10)
    report("scikit-learn", peers.best_per_spin(peers.scikit_learn, task, some), seconds, 10)
    if peers.installed("glum"):
        report("glum", peers.best_per_spin(peers.glum, task, some), seconds, 10)
    if peers.installed("nemos"):
        report("nemos", peers.nemos(task, np.arange(N)), seconds)
