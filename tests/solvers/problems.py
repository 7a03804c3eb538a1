"""The regression problem that several tests of the solvers start from."""

from kiest.data.rasters.design import Design
from kiest.data.rasters.validation import read_trials
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem


def problem_of(spins, **options):
    """Return the regression of each spin on the state before it."""
    trials = read_trials(spins)
    return Problem(Design.of_transitions(trials), Draws(trials.states[1:]), **options)
