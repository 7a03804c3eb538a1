"""Logistic regression of one outcome on a few dozen real inputs, by Newton's method."""

from typing import NamedTuple

import numpy as np

from kiest.runtime.types import Array

_MOST_NEWTON_STEPS = 25
_NEGLIGIBLE_GAIN = 0.02  # In nats, for all the rows together.


class Regression(NamedTuple):
    """The weights, the penalised loss, the fitted probabilities, and the loss's Hessian."""

    parameters: Array
    loss: float
    proba: Array
    hessian: Array


def regress(
    inputs: Array, offsets: Array, outcomes: Array, weights: Array, precision: float = 1.0
) -> Regression:
    """Fit ``inputs``, (n_inputs, n_rows), under a Gaussian prior of some ``precision``."""

    def evaluate(parameters: Array) -> tuple[float, Array]:
        log_odds = offsets + parameters @ inputs
        small_odds = np.exp(-np.abs(log_odds))
        losses = np.log1p(small_odds) + np.maximum(log_odds, 0) - outcomes * log_odds
        proba = np.where(log_odds > 0, 1, small_odds) / (1 + small_odds)
        return float(weights @ losses + precision * parameters @ parameters / 2), proba

    parameters = np.zeros(len(inputs))
    loss, proba = evaluate(parameters)
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = inputs @ (weights * (proba - outcomes)) + precision * parameters
        scaled = inputs * np.sqrt(weights * proba * (1 - proba))
        hessian = scaled @ scaled.T + precision * np.eye(len(inputs))
        step = np.linalg.solve(hessian, -gradient)
        if -gradient @ step / 2 < _NEGLIGIBLE_GAIN:
            break
        while (trial := evaluate(parameters + step))[0] > loss:
            step /= 2
        parameters += step
        loss, proba = trial
    return Regression(parameters, loss, proba, hessian)
