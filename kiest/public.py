"""The classes that ``kiest`` exports, which it imports on first use."""

from kiest.estimators.asynchronous.likelihood import AsyncAVE, AsyncSHO, AsyncSUH
from kiest.estimators.asynchronous.mean_field import AsyncNaiveMeanField, AsyncTAP
from kiest.estimators.equilibrium.boltzmann import BoltzmannMachine
from kiest.estimators.equilibrium.mean_field import EquilibriumMeanField
from kiest.estimators.equilibrium.pseudo_likelihood import PseudoLikelihood
from kiest.estimators.potts import KineticPotts
from kiest.estimators.synaptic import SynapticIsing
from kiest.estimators.synchronous.bayesian import BayesianIsing
from kiest.estimators.synchronous.cross_validated import MaximumLikelihoodCV
from kiest.estimators.synchronous.independent import IndependentSpins
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.estimators.synchronous.mean_field import TAP, ExactMeanField, NaiveMeanField
from kiest.estimators.synchronous.nonstationary import (
    NonstationaryMaximumLikelihood,
    NonstationaryMeanField,
)
from kiest.estimators.synchronous.reflection import ExpectationReflection
from kiest.meta.decimation import Decimation
from kiest.meta.discrepancy import DiscrepancyStopping
from kiest.meta.hidden_units import HiddenUnits
from kiest.meta.missing_data import MissingDataEM
from kiest.meta.moving_window import MovingWindow
from kiest.runtime.docstrings import written_out
from kiest.validation.events import FlipEvents

_CLASSES = {name: value for name, value in globals().items() if isinstance(value, type)}
for _name, _class in _CLASSES.items():  # So that help() describes every parameter in place.
    _class.__doc__ = written_out(_name, _CLASSES)
