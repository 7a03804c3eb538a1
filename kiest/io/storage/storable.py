"""The only things that a model file can build, and the fitted state of each."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from sklearn import feature_selection, model_selection, pipeline, preprocessing
from sklearn.base import BaseEstimator
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import check_scoring

import kiest
import kiest.preprocessing
from kiest.runtime.state import Stateful, Value

_SCIKIT_LEARN_CLASSES = (
    pipeline.Pipeline,
    FrozenEstimator,
    model_selection.GridSearchCV,
    model_selection.RandomizedSearchCV,
    model_selection.HalvingGridSearchCV,
    model_selection.HalvingRandomSearchCV,
    preprocessing.Binarizer,
    preprocessing.KBinsDiscretizer,
    preprocessing.FunctionTransformer,
    feature_selection.VarianceThreshold,
)
# NumPy's functions, besides its ufuncs, that a FunctionTransformer in a model file may call.
_SAFE_FUNCTIONS = ("array", "asarray", "ascontiguousarray", "clip", "copy", "nan_to_num", "stack")
_OUTPUT_CONFIG = "_sklearn_output_config"  # The attribute in which set_output keeps its arguments.


@cache
def estimator_classes() -> dict[str, type]:
    """Return, by name, every estimator that kiest exports and a few of scikit-learn's."""
    exported = [
        getattr(module, name) for module in (kiest, kiest.preprocessing) for name in module.__all__
    ]
    own_classes = [cls for cls in exported if isinstance(cls, type) and issubclass(cls, Stateful)]
    return {cls.__name__: cls for cls in (*own_classes, *_SCIKIT_LEARN_CLASSES)}


def value_classes() -> dict[str, type]:
    """Return, by name, ``Value`` and all of kiest's classes that derive from it."""
    estimator_classes()  # This imports the modules that define the subclasses.
    classes = [Value]
    for cls in classes:  # The list grows as it is walked, which reaches every depth.
        classes += cls.__subclasses__()
    return {cls.__name__: cls for cls in classes if cls.__module__.startswith("kiest.")}


def numpy_function(name: str) -> Callable[..., object] | None:
    """Return the NumPy function of this name if it does nothing but compute, or else None."""
    function = vars(np).get(name)
    return function if isinstance(function, np.ufunc) or name in _SAFE_FUNCTIONS else None


def _is_state(estimator: BaseEstimator, name: str) -> bool:
    if isinstance(estimator, Stateful):
        return name in estimator._state_names()
    return name.endswith("_") and not name.startswith("_") and name != "scorer_"


def state_of(estimator: BaseEstimator) -> dict[str, object]:
    """Return the fitted attributes that a file holds."""
    return {
        name: value
        for name, value in vars(estimator).items()
        if _is_state(estimator, name) or name == _OUTPUT_CONFIG
    }


def restore_state(estimator: BaseEstimator, state: dict[str, Any]) -> bool:
    """Give an estimator its fitted attributes, or return False if one of them is not its own."""
    output_config = state.pop(_OUTPUT_CONFIG, None)
    if output_config:
        estimator.set_output(**output_config)
    if not all(_is_state(estimator, name) for name in state):
        return False
    vars(estimator).update(state)
    is_fitted_search = "multimetric_" in state
    if is_fitted_search:
        _rebuild_scorer(estimator)
    return True


def _rebuild_scorer(search: BaseEstimator) -> None:
    """Make a search's scorer anew from its ``scoring``, since a file cannot hold a function."""
    scoring = search.scoring
    search.multimetric_ = isinstance(scoring, list | tuple | dict)
    if isinstance(scoring, dict):
        search.scorer_ = {name: check_scoring(scoring=metric) for name, metric in scoring.items()}
    elif search.multimetric_:
        search.scorer_ = {metric: check_scoring(scoring=metric) for metric in scoring}
    else:
        search.scorer_ = check_scoring(search.estimator, scoring)
