"""Deciding whether a fit leaves something out, and if so testing its couplings again."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.models.design import Design
from kiest.models.fields import Fields
from kiest.models.kinetic import KineticModel
from kiest.models.refutation import check_memory
from kiest.runtime.types import Array
from kiest.solvers.confounding.drift import FLIPS_OF_A_SHORT_BLOCK, p_value_of_drift
from kiest.solvers.confounding.memory import Forecasts, forecast
from kiest.solvers.confounding.same_step import (
    Errors,
    SameStep,
    part_of_one_input,
    traces_of_shared_input,
)
from kiest.solvers.confounding.surprises import Effects, assess_surprises, errors_of
from kiest.solvers.p_values import more_cautious, p_value_of_all_or_one

LEVEL = 0.001  # Of each check. So the plain test is seldom given up where it holds.
# These bound the cost of the checks. They take evenly spaced units, and the first chunks of rows.
_MOST_UNITS_CHECKED = 32
_MOST_CHUNKS_CHECKED = 128
# Subjects with fewer rows show too little for the checks. Their own fields bias a coupling one way,
# and the wider model the other, so an edge must pass both tests.
_FEWEST_ROWS_TO_CHECK = 6
_LEAST_INFORMATION = 1.0  # A pair with fewer expected coincidences says nothing of the others.
# If the surprises hold more than this share of the units' variance, their test has nearly all the
# power. If not, whole sources are tested too, and given up at the first doubt.
_MOST_SURPRISE_FOR_WHOLE_SOURCES = 0.75
_LEVEL_OF_AGREEMENT = 0.05
# A weak slow cause can pass that check, so an edge must still have most of its z from surprises.
_MOST_GAIN_IN_Z = 1.0


class Confounding(NamedTuple):
    """The tests of the couplings, with what the model leaves out allowed for.

    Attributes
    ----------
    effects
        The couplings, once subjects, drift, repeats and each target's own past are allowed for.
    traces, spreads
        The mean and the spread of the z that a hidden shared input would give them with no edge.
    same_step
        The dependence that is left within a step.
    has_shared_input
        Whether that is more than chance.
    shared
        The part of the z within a step that one hidden input would give each pair.
    """

    effects: Effects
    traces: Array
    spreads: Array
    same_step: SameStep
    has_shared_input: bool
    shared: Array

    @property
    def cautious_z(self) -> Array:
        """The z of the effects, less what a hidden shared input could explain."""
        return more_cautious(self.effects.z, (self.effects.z - self.traces) / self.spreads)


def leaves_something_out(
    model: KineticModel, trials: Trials, pairs: Array, n_jobs: int | None
) -> bool:
    """Check a fit's errors against earlier steps, the units' own past, repeats, and one another.

    ``pairs`` flags the units that the model takes to be independent within a step.
    """
    if _has_short_subjects(trials) or check_memory(model, trials, allowed=1.0).refuted:
        return True
    by_activity = np.argsort(trials.n_active)
    checked = np.linspace(0, trials.n_spins - 1, min(trials.n_spins, _MOST_UNITS_CHECKED))
    units = by_activity[checked.round().astype(int)]
    if forecast(model, trials, units, n_jobs).p_value() < LEVEL:
        return True
    chunks = list(islice(_errors_of_the_fit(model, trials), _MOST_CHUNKS_CHECKED))
    if _same_step(iter(chunks), model, trials).p_value(pairs) < LEVEL:
        return True
    errors = np.concatenate([chunk.errors * np.sqrt(chunk.weights) for chunk in chunks])
    n_flips = max(np.median(trials.flips().counts()), 1)
    firsts = np.arange(0, len(errors), int(FLIPS_OF_A_SHORT_BLOCK * trials.n_rows / n_flips))
    states = np.add.reduceat(trials.states[: len(errors)].flags(), firsts, dtype=np.float32)
    states /= np.diff(firsts, append=len(errors))[:, None]
    couplings = model.terms.couplings.sum(axis=0) * pairs
    return p_value_of_drift(np.add.reduceat(errors, firsts), states, couplings) < LEVEL


def _has_short_subjects(trials: Trials) -> bool:
    subjects = trials.rows.subjects
    return subjects is not None and trials.n_rows < _FEWEST_ROWS_TO_CHECK * len(subjects)


def assess_confounded(
    model: KineticModel,
    trials: Trials,
    filters: Array,
    pairs: Array,
    n_jobs: int | None,
    filled: Bits | None = None,
    may_gain_power: bool = True,
) -> Confounding:
    """Test the couplings of a fit that leaves something out, for each function of the lag.

    The entries that were ``filled`` in are forecast without error, so they add nothing to any sum.
    Without ``may_gain_power``, every estimate rests on surprises alone.
    """
    # A field for each subject or time was fitted to the very outcomes, which biases the couplings.
    # The subject's own past and the other repeats stand in for it.
    terms = replace(
        model.terms,
        intercept=np.atleast_2d(model.terms.intercept).mean(axis=0),
        by_subject=np.empty((0, 0)),
        subject_keys=np.empty(0, str),
    )
    model = replace(model, terms=terms)
    forecasts = forecast(model, trials, np.arange(trials.n_spins), n_jobs)
    if filled is not None:
        forecasts.foresee(filled, trials.states)
    same_step = _same_step(errors_of(forecasts, trials), model, trials)
    effects = assess_surprises(
        forecasts, trials, model.terms.couplings, filters, same_step.products
    )
    has_shared_input = same_step.p_value(pairs) < LEVEL
    if may_gain_power and not has_shared_input and filled is None:
        effects = _with_whole_sources(effects, forecasts, model, trials, filters, same_step, pairs)
    traces, spreads = np.zeros(effects.z.shape), np.ones(effects.z.shape)
    shared = part_of_one_input(same_step.z) if has_shared_input else traces[0]
    within = same_step.z + np.diag(np.diag(shared))  # An input makes a unit predict itself too.
    for k, z in enumerate(effects.z) if has_shared_input else ():
        is_informative = pairs & (effects.information[k] > _LEAST_INFORMATION)
        traces[k], spreads[k] = traces_of_shared_input(z, within, is_informative)
    return Confounding(effects, traces, spreads, same_step, has_shared_input, shared)


def _with_whole_sources(
    effects: Effects,
    forecasts: Forecasts,
    model: KineticModel,
    trials: Trials,
    filters: Array,
    same_step: SameStep,
    pairs: Array,
) -> Effects:
    """Test the sources' whole states and not only their surprises, if the two estimates agree.

    Units that burst have few surprises, so that gains power. A slow cause that units share would
    move only the first estimate. Their difference has the variance of the second less that of the
    first, as in Hausman's test.
    """
    _, covariance = Design.of_rows(trials).moments()
    products = covariance * trials.duration / 4
    if np.trace(same_step.products) > _MOST_SURPRISE_FOR_WHOLE_SOURCES * np.trace(products):
        return effects
    whole = assess_surprises(forecasts, trials, model.terms.couplings, filters, products, True)
    is_compared = pairs & (effects.information > _LEAST_INFORMATION)
    variances = np.maximum(effects.std_error**2 - whole.std_error**2, effects.std_error**2 / 10)
    z = ((whole.coef - effects.coef) / np.sqrt(variances))[is_compared]
    if p_value_of_all_or_one(z) < _LEVEL_OF_AGREEMENT:
        return effects
    bound = np.sign(whole.z) * np.maximum(np.sign(whole.z) * effects.z + _MOST_GAIN_IN_Z, 0)
    whole = whole._replace(z=more_cautious(whole.z, bound))
    return Effects(*(np.where(is_compared, *each) for each in zip(whole, effects, strict=True)))


def _same_step(chunks: Iterator[Errors], model: KineticModel, trials: Trials) -> SameStep:
    """Measure the dependence within a step. The errors of n steps have n - p degrees of freedom."""
    same_step = SameStep.of(chunks, trials.n_spins)
    n_inputs = np.count_nonzero(model.terms.couplings) / trials.n_spins
    n_fields = max(len(model.terms.by_subject), len(np.atleast_2d(model.terms.intercept)))
    share_left = max(1 - (n_inputs + n_fields) / trials.duration, 0)
    return same_step._replace(z=same_step.z * np.sqrt(share_left))


def _errors_of_the_fit(model: KineticModel, trials: Trials) -> Iterator[Errors]:
    fields = Fields(model.terms, model.mean, trials, np.float32)
    weights = trials.rows.row_weights() * trials.rows.has_next()
    for rows in fields.chunks():
        following = np.minimum(np.arange(rows.start, rows.stop) + 1, trials.n_rows - 1)
        proba = special.expit(2 * fields.at(rows))
        yield Errors.of(trials.states[following].flags(), proba, weights[rows])
