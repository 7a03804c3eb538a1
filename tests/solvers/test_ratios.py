"""The likelihood ratios of edges, against the losses written out and minimised by SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from kiest import MaximumLikelihood
from kiest.datasets import make_kinetic_ising
from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.solvers.regression.inference import ratios
from kiest.solvers.regression.inference.significance import _Inverse, _quickly
from kiest.solvers.regression.objective import Objective
from tests.oracles import log_chance


def fitted(n_steps, n_spins, intercept):
    """Return the inputs, of which the first is a covariate, the targets, and the solver's fit."""
    spins = make_kinetic_ising(n_steps, n_spins, intercept=intercept, random_state=0)[0]
    signal = np.roll(spins[:, 0], -1) + np.random.default_rng(0).normal(3, 3, n_steps)
    model = MaximumLikelihood(covariates=[0], tol=1e-9).fit(data := np.c_[signal, spins])
    trials = model.read(data)
    objective = Objective(model._problem(trials), slice(0, n_spins), 1.0, np.float64)
    inputs = np.c_[(signal - signal.mean()) / signal.std(), spins, np.ones(n_steps)][:-1]
    return inputs, spins[1:], objective, to_lanes(model._parameters(model._predictors(trials)))


def refitted(inputs, target, column):
    def least(x):
        def loss(w):
            fields, penalised = x @ w, np.r_[w[:-1], 0]
            value = penalised @ w / 2 - log_chance(target, fields).sum()
            return value, penalised + (np.tanh(fields) - target) @ x

        return optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, tol=1e-8).fun

    return 2 * (least(np.delete(inputs, column, axis=1)) - least(inputs))


@pytest.mark.parametrize(("most_passes", "accuracy"), [(2, 0.02), (50, 1e-4)])
def test_a_refit_finds_the_least_loss_without_a_coupling(most_passes, accuracy, monkeypatch):
    monkeypatch.setattr(ratios, "_MOST_PASSES", most_passes)
    inputs, targets, objective, point = fitted(400, 5, -0.7)
    best, solve = objective.evaluate(point)[0], _Inverse(objective, point, False).solve
    found = ratios.refitted_ratios(objective, point, best, solve, np.full((1, WIDTH), 2))
    assert_allclose(found[:5], [refitted(inputs, t, 2) for t in targets.T], accuracy, accuracy)


@pytest.mark.parametrize("weight", [1, 2])
def test_one_pass_gives_the_rise_of_the_loss_past_first_order(weight):
    inputs, targets, objective, point = fitted(400, 5, -0.7)
    for counts in objective.counts[1:3]:
        counts *= weight
    found = ratios.quick_ratios(objective, point, np.full((5, WIDTH), 0.6))
    for source in range(1, 6):
        active, fall = inputs[:, source] > 0, 2 * 0.6 * point[source, :5]
        fields, outcomes = inputs[active] @ point[:, :5], targets[active]
        rise = log_chance(outcomes, fields) - log_chance(outcomes, fields - fall)
        rise = weight * (rise + fall * (np.tanh(fields) - outcomes)).sum(axis=0) + fall**2 / 8
        assert_allclose(found[source - 1, :5], 2 * rise / 0.6, rtol=1e-8)


@pytest.mark.parametrize(("n_steps", "n_spins", "field"), [(300, 10, -1.0), (2000, 12, -1.0)])
def test_a_quick_ratio_is_sure_only_where_it_is_right_or_decides_nothing(n_steps, n_spins, field):
    inputs, targets, objective, point = fitted(n_steps, n_spins, field)
    sources = np.arange(1, n_spins + 1)
    quick, sure = _quickly(objective, point, _Inverse(objective, point, True), sources)
    exact = [[refitted(inputs, target, source) for target in targets.T] for source in sources]
    half_a_count = 4 * np.abs(point[sources, :n_spins])
    z, quick = np.sqrt(np.maximum([exact, quick[:, :n_spins]] - half_a_count, 0))
    sure, errors, decisive = sure[:, :n_spins], np.abs(quick - z), (z > 1.9) & (z < 5)
    assert errors[sure & decisive].max() < 0.1 < errors[decisive].max()
    assert sure[z < 1].mean() > 0.9
