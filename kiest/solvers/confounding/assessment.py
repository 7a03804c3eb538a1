"""Deciding whether a fit leaves something out, and if so testing its couplings again."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.models.fields import Fields
from kiest.models.kinetic import KineticModel
from kiest.models.refutation import check_memory
from kiest.runtime.types import Array
from kiest.solvers.confounding.memory import forecast
from kiest.solvers.confounding.same_step import Errors, SameStep, traces_of_shared_input
from kiest.solvers.confounding.surprises import Effects, assess_surprises, errors_of
from kiest.solvers.p_values import more_cautious

_LEVEL = 0.001  # Of each check. So the plain test is seldom given up where it holds.
# These bound the cost of the checks. They take evenly spaced units, and the first chunks of rows.
_MOST_UNITS_CHECKED = 32
_MOST_CHUNKS_CHECKED = 128
_LEAST_INFORMATION = 1.0  # A pair with fewer expected coincidences says nothing of the others.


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
    """

    effects: Effects
    traces: Array
    spreads: Array
    same_step: SameStep
    has_shared_input: bool

    @property
    def cautious_z(self) -> Array:
        """The z of the effects, less what a hidden shared input could explain."""
        return more_cautious(self.effects.z, (self.effects.z - self.traces) / self.spreads)


def leaves_something_out(model: KineticModel, trials: Trials, pairs: Array) -> bool:
    """Check a fit's errors against earlier steps, the units' own past, repeats, and one another.

    ``pairs`` flags the units that the model takes to be independent within a step.
    """
    if check_memory(model, trials, allowed=1.0).refuted:
        return True
    by_activity = np.argsort(trials.n_active)
    checked = np.linspace(0, trials.n_spins - 1, min(trials.n_spins, _MOST_UNITS_CHECKED))
    if forecast(model, trials, by_activity[checked.round().astype(int)]).p_value() < _LEVEL:
        return True
    chunks = islice(_errors_of_the_fit(model, trials), _MOST_CHUNKS_CHECKED)
    return _same_step(chunks, model, trials).p_value(pairs) < _LEVEL


def assess_confounded(
    model: KineticModel, trials: Trials, filters: Array, pairs: Array, filled: Bits | None = None
) -> Confounding:
    """Test the couplings of a fit that leaves something out, for each function of the lag.

    The entries that were ``filled`` in are forecast without error, so they add nothing to any sum.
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
    forecasts = forecast(model, trials, np.arange(trials.n_spins))
    if filled is not None:
        np.copyto(forecasts.proba.T[:-1], trials.states[1:].flags(), where=filled[1:].flags())
    same_step = _same_step(errors_of(forecasts, trials), model, trials)
    effects = assess_surprises(
        forecasts, trials, model.terms.couplings, filters, same_step.products
    )
    has_shared_input = same_step.p_value(pairs) < _LEVEL
    traces, spreads = np.zeros(effects.z.shape), np.ones(effects.z.shape)
    for k, z in enumerate(effects.z) if has_shared_input else ():
        is_informative = pairs & (effects.information[k] > _LEAST_INFORMATION)
        traces[k], spreads[k] = traces_of_shared_input(z, same_step.z, is_informative)
    return Confounding(effects, traces, spreads, same_step, has_shared_input)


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
