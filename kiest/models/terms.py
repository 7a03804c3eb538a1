"""The parameters that make up a model's field."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from kiest.runtime.state import Value
from kiest.runtime.types import Array

LOG_ODDS_PER_COUPLING = 4.0  # A spin that goes from -1 to 1 changes 2 H by 4 J.


@dataclass(frozen=True, eq=False)
class Terms(Value):
    """The terms of the field H(t), from which the spins s(t + 1) are drawn.

    With x the covariates and K the number of active units::

        H_i(t) = intercept_i(t)
                 + Σ_lj couplings[l, i, j] s_j(t - l)
                 + Σ_jk quadratic[i, j, k] s_j(t) s_k(t)
                 + Σ_c covariates[i, c] x_c(t)
                 + by_count[i, K(t)]
                 + by_subject[g(t), i]

    g is the subject, as a place in ``subject_keys``.

    A term that a model lacks is an empty array. Averaging and storage loop over the fields of the
    dataclass, so they need no change for a new term.
    """

    couplings: Array
    intercept: Array
    quadratic: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    covariates: Array = field(default_factory=lambda: np.empty((0, 0)))
    by_count: Array = field(default_factory=lambda: np.empty((0, 0)))
    by_subject: Array = field(default_factory=lambda: np.empty((0, 0)))
    subject_keys: Array = field(default_factory=lambda: np.empty(0, str))

    @classmethod
    def from_rows(cls, rows: Array) -> Self:
        """Read the solvers' layout, in which a row has a spin's couplings, then its intercept."""
        return cls(couplings=rows[None, :, :-1].copy(), intercept=rows[:, -1].copy())

    def drive(self, covariates: Array | None) -> Array | float:
        """Return the covariates' share of the field, for each of their rows."""
        return 0.0 if covariates is None else covariates @ self.covariates.T

    @property
    def varies_in_time(self) -> bool:
        """Whether the intercept has a row for each transition of a trial."""
        return self.intercept.ndim == 2

    @property
    def strength(self) -> Array:
        """The size of each pair's largest coupling over the lags."""
        largest: Array = np.abs(self.couplings).max(axis=0)
        return largest

    @property
    def beyond_pairs(self) -> tuple[Array, Array]:
        """The quadratic and the population term, the latter as ``[K, i]`` for the kernels."""
        return self.quadratic, np.ascontiguousarray(self.by_count.T)

    def of_targets(self, units: Array) -> "Terms":
        """Return the terms of some units' fields, with all their sources."""
        return Terms(
            by_subject=_select_targets(self.by_subject.T, units).T,
            subject_keys=self.subject_keys,
            couplings=self.couplings[:, units],
            intercept=self.intercept[..., units],
            quadratic=_select_targets(self.quadratic, units),
            covariates=_select_targets(self.covariates, units),
            by_count=_select_targets(self.by_count, units),
        )

    def of_units(self, units: Array) -> "Terms":
        """Return the couplings among some units, with their intercepts and covariates."""
        return Terms(
            by_subject=_select_targets(self.by_subject.T, units).T,
            subject_keys=self.subject_keys,
            couplings=self.couplings[:, units[:, None], units],
            intercept=self.intercept[..., units],
            covariates=_select_targets(self.covariates, units),
        )

    @staticmethod
    def blend(parts: Sequence[tuple[float, "Terms"]]) -> "Terms":
        """Return the linear combination of ``(factor, terms)``, with the terms of the first."""
        _, first = parts[0]
        sums = {}
        for name in _names_of_terms(first):
            scaled = [factor * getattr(terms, name) for factor, terms in parts]
            sums[name] = np.sum([term for term in scaled if term.size], axis=0)
        return replace(first, **sums)

    @staticmethod
    def mean(fits: Sequence["Terms"], sparse: bool = False) -> "Terms":
        """Average several fits. If ``sparse``, what is zero in most of them stays zero."""
        means = {}
        for name in _names_of_terms(fits[0]):
            values = [getattr(fit, name) for fit in fits]
            mean = np.asarray(sum(values) / len(fits))
            if sparse:
                n_nonzero = sum(value != 0 for value in values)
                mean = np.where(2 * n_nonzero >= len(fits), mean, 0)
            means[name] = mean
        return replace(fits[0], **means)


def _names_of_terms(terms: Terms) -> list[str]:
    """Return the names of the numbers that a model has."""
    names = [term.name for term in fields(terms) if term.name != "subject_keys"]
    return [name for name in names if np.size(getattr(terms, name))]


def _select_targets(term: Array, units: Array) -> Array:
    """Return the rows of some units. An absent term stays empty."""
    return term[units] if term.size else term
