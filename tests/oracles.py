"""Slow, plain statements of the truth that share no code with kiest."""

import itertools

import numpy as np
from sklearn.linear_model import LogisticRegression


def logistic_fit(inputs, targets, alpha=1.0, **options):
    """Return couplings and fields from scikit-learn, converged."""
    options = {"solver": "newton-cholesky", "tol": 1e-12, "max_iter": 10_000} | options
    fits = [
        LogisticRegression(C=4 / max(alpha, 1e-12), **options).fit(inputs.astype(float), target)
        for target in targets.T
    ]
    return np.vstack([f.coef_ for f in fits]) / 2, np.hstack([f.intercept_ for f in fits]) / 2


def all_states(n):
    return np.array(list(itertools.product([-1, 1], repeat=n)))


def gibbs(coef, intercept):
    """Return every state and its Boltzmann weight."""
    states = all_states(len(coef))
    weights = np.exp(states @ intercept + ((states @ coef) * states).sum(axis=1) / 2)
    return states, weights / weights.sum()


def log_chance(outcome, field):
    return outcome * field - np.logaddexp(field, -field)


def frequencies(signs):
    """Return how often each state occurs, in the order of ``all_states``."""
    codes = (signs > 0) @ 2 ** np.arange(signs.shape[1])[::-1]
    return np.bincount(codes, minlength=2 ** signs.shape[1]) / len(signs)
