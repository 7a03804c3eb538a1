"""The only things that a model file can build, and the fitted state of each."""

from functools import cache
from typing import Any

import numpy as np
from sklearn import feature_selection, model_selection, pipeline, preprocessing
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import check_scoring

import kiest
import kiest.preprocessing
from kiest.runtime.state import Stateful, Value

_SCIKIT_LEARN = (
    pipeline.Pipeline,
    FrozenEstimator,
    model_selection.GridSearchCV,
    model_selection.RandomizedSearchCV,
    model_selection.HalvingGridSearchCV,
    model_selection.HalvingRandomSearchCV,
    preprocessing.Binarizer,
    preprocessing.FunctionTransformer,
    feature_selection.VarianceThreshold,
)
_HARMLESS = ("array", "asarray", "ascontiguousarray", "clip", "copy", "nan_to_num", "stack")
_OUTPUT = "_sklearn_output_config"  # What set_output was told.


@cache
def estimators() -> dict[str, type]:
    """Return the classes of estimators by name: all that kiest exports, and a few composites."""
    exported = (getattr(m, name) for m in (kiest, kiest.preprocessing) for name in m.__all__)
    own = [kind for kind in exported if isinstance(kind, type) and issubclass(kind, Stateful)]
    return {kind.__name__: kind for kind in (*own, *_SCIKIT_LEARN)}


def values() -> dict[str, type]:
    """Return kiest's value objects by name."""
    estimators()  # This imports every class.
    kinds = [Value]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return {kind.__name__: kind for kind in kinds if kind.__module__.startswith("kiest.")}


def function(name: str) -> Any:
    """Return the NumPy function of this name if it does nothing but compute, or else None."""
    found = vars(np).get(name)
    return found if isinstance(found, np.ufunc) or name in _HARMLESS else None


def _is_state(estimator: Any, name: str) -> bool:
    if isinstance(estimator, Stateful):
        return name in estimator.state_names()
    return name.endswith("_") and not name.startswith("_") and name != "scorer_"


def state_of(estimator: Any) -> dict[str, Any]:
    """Return the fitted attributes that a file holds."""
    attributes = vars(estimator).items()
    return {
        name: value for name, value in attributes if _is_state(estimator, name) or name == _OUTPUT
    }


def restore(estimator: Any, state: dict[str, Any]) -> bool:
    """Give an estimator its fitted attributes, unless one of them is not its own."""
    if output := state.pop(_OUTPUT, None):
        estimator.set_output(**output)
    if not all(_is_state(estimator, name) for name in state):
        return False
    vars(estimator).update(state)
    if "multimetric_" in state:  # A search holds its scorer as a function, so that is made anew.
        scoring = estimator.scoring
        estimator.multimetric_ = isinstance(scoring, list | tuple | dict)
        if estimator.multimetric_:
            named = (
                scoring if isinstance(scoring, dict) else dict(zip(scoring, scoring, strict=True))
            )
            estimator.scorer_ = {key: check_scoring(scoring=name) for key, name in named.items()}
        else:
            estimator.scorer_ = check_scoring(estimator.estimator, scoring)
    return True
