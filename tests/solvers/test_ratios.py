"""The likelihood ratios of edges, against the losses written out and minimised by SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from kiest import MaximumLikelihood
from kiest.datasets import make_kinetic_ising
from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.solvers.regression.inference import ratios
from kiest.solvers.regression.inference.inverse_hessians import InverseHessians
from kiest.solvers.regression.inference.significance import _estimate_ratios
from kiest.solvers.regression.objective import Objective
from tests.oracles import log_chance


def fitted(n_steps, n_spins, intercept):
    """Return the inputs, of which the first is a covariate, the targets, and the solver's fit."""
    spins = make_kinetic_ising(n_steps, n_spins, intercept=intercept, random_state=0)[0]
    signal = np.roll(spins[:, 0], -1) + np.random.default_rng(0).normal(3, 3, n_steps)
    data = np.c_[signal, spins]
    model = MaximumLikelihood(covariates=[0], tol=1e-9).fit(data)
    trials = model._read(data)
    objective = Objective(model._problem(trials), slice(0, n_spins), ridge=1.0, dtype=np.float64)
    optimum = to_lanes(model._parameters(model._predictors(trials)))
    inputs = np.c_[(signal - signal.mean()) / signal.std(), spins, np.ones(n_steps)][:-1]
    return inputs, spins[1:], objective, optimum


def least_loss(inputs, target):
    """Return the minimum of one spin's loss, with a ridge of 1 on all but the last parameter."""

    def loss_and_gradient(parameters):
        fields = inputs @ parameters
        couplings = np.r_[parameters[:-1], 0]
        loss = couplings @ parameters / 2 - log_chance(target, fields).sum()
        return loss, couplings + (np.tanh(fields) - target) @ inputs

    return optimize.minimize(loss_and_gradient, np.zeros(inputs.shape[1]), jac=True, tol=1e-8).fun


def exact_ratios(inputs, targets, column):
    """Return each target's likelihood ratio for one column of the inputs."""
    other_inputs = np.delete(inputs, column, axis=1)
    return [
        2 * (least_loss(other_inputs, target) - least_loss(inputs, target)) for target in targets.T
    ]


@pytest.mark.parametrize(("max_passes", "accuracy"), [(2, 0.02), (50, 1e-4)])
def test_a_refit_finds_the_least_loss_without_a_coupling(max_passes, accuracy, monkeypatch):
    monkeypatch.setattr(ratios, "_MAX_REFIT_PASSES", max_passes)
    inputs, targets, objective, optimum = fitted(400, 5, -0.7)
    best_loss, _ = objective.evaluate(optimum)
    inverse = InverseHessians(objective, optimum, use_model=False)
    dropped = np.full((1, WIDTH), 2)
    spins = np.arange(WIDTH)
    refitted = ratios.refitted_ratios(objective, optimum, best_loss, inverse, spins, dropped, 2e-3)
    assert_allclose(refitted[:5], exact_ratios(inputs, targets, 2), rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize("weight", [1, 2])
def test_one_pass_gives_the_rise_of_the_loss_past_first_order(weight):
    inputs, targets, objective, optimum = fitted(400, 5, -0.7)
    objective.counts.first[:] *= weight
    objective.counts.second[:] *= weight
    share = 0.6
    quick = ratios.quick_ratios(objective, optimum, np.full((5, WIDTH), share))
    for source in range(1, 6):
        is_active = inputs[:, source] > 0
        fields = inputs[is_active] @ optimum[:, :5]
        outcomes = targets[is_active]
        field_drop = 2 * share * optimum[source, :5]
        row_rises = log_chance(outcomes, fields) - log_chance(outcomes, fields - field_drop)
        first_order = -field_drop * (np.tanh(fields) - outcomes)
        ridge_rise = field_drop**2 / 8
        rise = weight * (row_rises - first_order).sum(axis=0) + ridge_rise
        assert_allclose(quick[source - 1, :5], 2 * rise / share, rtol=1e-8)


@pytest.mark.parametrize(("n_steps", "n_spins", "field"), [(300, 10, -1.0), (2000, 12, -1.0)])
def test_a_quick_ratio_stands_only_where_it_is_right_or_decides_nothing(n_steps, n_spins, field):
    inputs, targets, objective, optimum = fitted(n_steps, n_spins, field)
    sources = np.arange(1, n_spins + 1)
    inverse = InverseHessians(objective, optimum, use_model=False)
    quick, is_reliable = _estimate_ratios(objective, optimum, inverse, sources)
    is_reliable = is_reliable[:, :n_spins]
    exact = np.array([exact_ratios(inputs, targets, source) for source in sources])

    continuity_correction = 4 * np.abs(optimum[sources, :n_spins])
    exact_z = np.sqrt(np.maximum(exact - continuity_correction, 0))
    quick_z = np.sqrt(np.maximum(quick[:, :n_spins] - continuity_correction, 0))
    errors = np.abs(quick_z - exact_z)
    is_decisive = (exact_z > 1.9) & (exact_z < 5)
    assert errors[is_reliable & is_decisive].max() < 0.1 < errors[is_decisive].max()
    assert is_reliable[exact_z < 1].mean() > 0.9
