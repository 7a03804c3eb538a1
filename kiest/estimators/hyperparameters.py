"""The values that constructor parameters may take. A name means the same in every estimator."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from typing import Literal, TypeAlias

from sklearn.base import BaseEstimator

from kiest.runtime.arguments import check_choice, check_count, check_number
from kiest.runtime.reporting import warn

Auto: TypeAlias = Literal["auto"]
# A check takes a parameter's name and value, and raises ValueError if the value is invalid.
Check: TypeAlias = Callable[[str, object], None]


def either(word: str | None, check: Check) -> Check:
    """Return a check that allows a word, or None, in place of a number."""

    def check_word_or_number(name: str, value: object) -> None:
        if value is word or (isinstance(value, str) and value == word):
            return
        try:
            check(name, value)
        except ValueError as error:
            raise ValueError(str(error).replace("must be", f"must be {word!r} or")) from None

    return check_word_or_number


def one_of(*choices: object) -> Check:
    """Return a check that allows only some values."""
    return partial(check_choice, choices=choices)


def _check_jobs(name: str, value: object) -> None:
    if not isinstance(value, Integral) or not value:
        raise ValueError(f"{name} must be a number of workers, or -1 for all cores; got {value!r}.")


def _check_subjects(name: str, value: object) -> None:
    names = value if isinstance(value, list | tuple) and len(set(value)) == len(value) else [value]
    if value is not None and value is not False and not all(isinstance(x, str) for x in names):
        raise ValueError(
            f"{name} must be None, False, 'trials', or the names of the columns or index levels "
            f"that hold each row's subject; got a {type(value).__name__}."
        )


_positive = partial(check_number, above=True)
_flag = one_of(True, False)
_CHECKS: dict[str, Check] = {
    "alpha": check_number,
    "binarize": either(None, partial(check_number, low=-math.inf)),
    "epsilon": check_number,
    "field_alpha": _positive,
    "fit_intercept": _flag,
    "l1_ratio": partial(check_number, high=1),
    "learning_rate": either("auto", _positive),
    "max_iter": check_count,
    "n_basis": either(None, check_count),
    "n_chains": partial(check_count, low=2),
    "n_jobs": either(None, _check_jobs),
    "n_lags": check_count,
    "population": _flag,
    "posterior": _flag,
    "self_couplings": _flag,
    "solver": one_of("auto", "gradient"),
    "step": either(None, check_count),
    "subjects": _check_subjects,
    "symmetric": _flag,
    "threshold": either("auto", check_number),
    "time_varying": _flag,
    "tol": check_number,
    "warm_start": _flag,
    "window": either(None, partial(check_count, low=2)),
}


def check_values(estimator: BaseEstimator, own_checks: Mapping[str, Check]) -> None:
    """Check each parameter, by the estimator's own check if it has one, or else the shared one."""
    for name, value in estimator.get_params(deep=False).items():
        check = own_checks.get(name, _CHECKS.get(name))
        if check is not None:
            check(name, value)


def warn_of_ignored(estimator: BaseEstimator, ignored: Mapping[str, str]) -> None:
    """Warn of each parameter that was set although, for the reason given, it has no effect."""
    for name, reason in ignored.items():
        value = getattr(estimator, name)
        if value != inspect.signature(type(estimator)).parameters[name].default:
            warn(
                f"ignored {name}",
                f"{type(estimator).__name__}'s {name}={value!r} has no effect, since {reason}.",
            )


def store_parameters(estimator: BaseEstimator, arguments: Mapping[str, object]) -> None:
    """Keep a constructor's ``locals()`` as attributes, unchanged, as scikit-learn requires."""
    vars(estimator).update({name: arguments[name] for name in arguments if name != "self"})
