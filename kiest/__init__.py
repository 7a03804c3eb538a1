"""Who drives whom in binary time series: kinetic Ising inference for scikit-learn."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kiest.compatibility import allow_old_imports

if TYPE_CHECKING:
    from kiest.public import *

__version__ = "0.4.0"

__all__ = [
    "TAP",
    "AsyncAVE",
    "AsyncNaiveMeanField",
    "AsyncSHO",
    "AsyncSUH",
    "AsyncTAP",
    "BayesianIsing",
    "BoltzmannMachine",
    "Decimation",
    "DiscrepancyStopping",
    "EquilibriumMeanField",
    "ExactMeanField",
    "ExpectationReflection",
    "FlipEvents",
    "HiddenUnits",
    "IndependentSpins",
    "KineticPotts",
    "MaximumLikelihood",
    "MaximumLikelihoodCV",
    "MissingDataEM",
    "MovingWindow",
    "NaiveMeanField",
    "NonstationaryMaximumLikelihood",
    "NonstationaryMeanField",
    "PseudoLikelihood",
    "SynapticIsing",
]

allow_old_imports()


def __getattr__(name: str) -> Any:
    """Load the classes and the modules on first use, so that ``kiest --help`` is quick."""
    if name in __all__:
        return getattr(import_module("kiest.public"), name)
    find_spec = import_module("importlib.util").find_spec  # Only now, since it takes a while.
    if name.isidentifier() and not name.startswith("_") and find_spec(f"kiest.{name}"):
        return import_module(f"kiest.{name}")
    raise AttributeError(f"module 'kiest' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__all__]
