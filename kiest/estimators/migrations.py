"""Bringing an estimator that an earlier release stored up to date.

A migration takes the name of a class and one instance's parameters and fitted attributes, in one
dictionary, and changes them into those of the next version. When a class renames, moves or comes to
need an attribute, add one here; ``tests/io/test_layout.py`` fails until that is done.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from kiest.data.rows import Mark
from kiest.estimators.retired import Synapses
from kiest.models.terms import Terms


def _gather_terms(name: str, stored: dict[str, Any]) -> None:
    """From version 1, in which each term was an attribute of its own."""
    if "coef_" in stored:
        later_lags = stored.pop("lag_coef_", [])[1:]
        couplings = [stored.pop("coef_"), *later_lags]
        quadratic = stored.pop("quadratic_coef_", np.empty((0, 0, 0)))
        stored["terms_"] = Terms(np.array(couplings), stored.pop("intercept_"), quadratic)
    if "mean_" in stored:
        signed = stored.pop("signed_", True)
        stored["levels_"] = None if signed else (0, 1)
        stored["digest_"] = None
    if "_last_step" in stored:
        step = stored.pop("_last_step")
        stored["_last_marks"] = () if step is None else (Mark(label=step, tick=1.0),)
    if name == "DiscrepancyStopping":
        stored["random_state"] = 0


def _add_inputs(name: str, stored: dict[str, Any]) -> None:
    """From version 2, which had no covariates, population term or weights."""
    if "terms_" in stored:  # A pickle brings only the fields that it had.
        stored["terms_"] = type(stored["terms_"])(**vars(stored["terms_"]))
    if "digest_" in stored:
        stored["weighted_"] = False
        stored["covariate_columns_"] = np.empty(0, int)


def _add_verdicts(name: str, stored: dict[str, Any]) -> None:
    """From version 3, whose synapses had no rivals, and took no positions or cell types."""
    if name == "SynapticIsing" or "synapses_" in stored:
        stored.update(min_delay="auto", positions=None, cell_types=None)
    if isinstance(stored.get("synapses_"), Synapses):
        stored["synapses_"] = stored["synapses_"].converted()


def _add_subjects(name: str, stored: dict[str, Any]) -> None:
    """From version 4, whose terms had no subjects."""
    if "terms_" in stored:
        stored["terms_"] = type(stored["terms_"])(**vars(stored["terms_"]))


def _add_transmission_errors(name: str, stored: dict[str, Any]) -> None:
    """From version 5, whose synapses had no error of their transmission, and no shared spikes.

    Nor had ``KineticPotts`` any subjects.
    """
    if name == "KineticPotts":
        stored["subjects"] = False
    if "synapses_" in stored:
        old = stored["synapses_"]
        unknown = np.full(old.peak.shape, np.nan)
        stored["synapses_"] = replace(old, transmission_error=unknown, shared_spikes=unknown)


_MIGRATIONS = (_gather_terms, _add_inputs, _add_verdicts, _add_subjects, _add_transmission_errors)
STATE_VERSION = len(_MIGRATIONS) + 1


def migrated(name: str, stored: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the parameters and attributes of ``version`` as this release has them."""
    stored = dict(stored)
    for migration in _MIGRATIONS[version - 1 :]:
        migration(name, stored)
    return stored
