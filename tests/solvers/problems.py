"""The regression problem that several tests of the solvers start from."""

from kiest.models.design import Design
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem
from kiest.validation.rasters import read_trials


def problem_of(spins, **options):
    """Return the regression of each spin on the state before it."""
    trials = read_trials(spins)
    return Problem(Design.of_transitions(trials), Draws(trials.states[1:]), **options)
