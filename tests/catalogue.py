"""Every estimator, for the suites that hold them all to one contract."""

import numpy as np
import pytest
from sklearn.base import clone

import kiest
from kiest.datasets import make_kinetic_ising

ESTIMATORS = [
    kiest.MaximumLikelihood(),
    kiest.MaximumLikelihood(l1_ratio=0.5),
    kiest.MaximumLikelihood(n_lags=2),
    kiest.MaximumLikelihood(n_lags=3, n_basis=2, population=True),
    kiest.MaximumLikelihoodCV(alphas=3, cv=2),
    kiest.NaiveMeanField(),
    kiest.TAP(),
    kiest.ExactMeanField(),
    kiest.ExpectationReflection(),
    kiest.ExpectationReflection(order=2),
    kiest.BayesianIsing(),
    kiest.BayesianIsing(prior="sparse"),
    kiest.NonstationaryMaximumLikelihood(),
    kiest.NonstationaryMeanField(method="tap"),
    kiest.AsyncSUH(),
    kiest.AsyncSHO(),
    kiest.AsyncAVE(),
    kiest.AsyncAVE(symmetric=True, self_couplings=False),
    kiest.AsyncNaiveMeanField(),
    kiest.AsyncTAP(),
    kiest.PseudoLikelihood(),
    kiest.BoltzmannMachine(),
    kiest.EquilibriumMeanField(method="sessak_monasson"),
    kiest.IndependentSpins(),
    kiest.IndependentSpins(time_varying=True),
    kiest.SynapticIsing(bin_width=0.005, max_delay=0.01),
    kiest.KineticPotts(),
    kiest.KineticPotts(method="reflection"),
    kiest.MissingDataEM(random_state=0),
    kiest.MissingDataEM(kiest.MaximumLikelihood(), posterior=True, random_state=0),
    kiest.DiscrepancyStopping(kiest.MissingDataEM(kiest.NaiveMeanField(), random_state=0)),
    kiest.HiddenUnits(kiest.MaximumLikelihood(), n_hidden=0),
    kiest.Decimation(kiest.MaximumLikelihood()),
    kiest.MovingWindow(kiest.MaximumLikelihood()),
]


def name(estimator):
    return "".join(repr(estimator).split())


def every(condition=lambda estimator: True):
    chosen = [estimator for estimator in ESTIMATORS if condition(estimator)]
    return pytest.mark.parametrize("estimator", chosen, ids=name)


def needs_trials(estimator):
    return "Nonstationary" in name(estimator) or "time_varying" in name(estimator)


def infers_synapses(estimator):
    """SynapticIsing counts coincidences of pairs, so it needs two units and takes no weights."""
    return isinstance(estimator, kiest.SynapticIsing)


def has_spins(estimator):
    """KineticPotts takes any values for states, and has a further axis for them."""
    return not isinstance(estimator, kiest.KineticPotts)


def trials():
    return make_kinetic_ising(60, 4, g=0.25, intercept=-0.2, n_trials=30, random_state=0)[0]


def updates(estimator, spins):
    """Return the full mask that AsyncSUH cannot do without."""
    if not isinstance(estimator, kiest.AsyncSUH):
        return None
    masks = [np.ones(trial.shape, bool) for trial in spins] if isinstance(spins, list) else None
    return masks or np.ones(spins.shape, bool)


def fitted(estimator, spins):
    return clone(estimator).fit(spins, updates(estimator, spins))
