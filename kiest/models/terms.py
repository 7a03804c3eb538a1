"""The numbers that make up a model's field."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from kiest.runtime.state import Value
from kiest.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Terms(Value):
    """H_i = intercept_i(t) + Σ_lj couplings[l, i, j] s_j(t - l) + Σ_jk quadratic[i, j, k] s_j s_k.

    A term that a model lacks is empty. Averaging and storage go by the fields, whatever they are.
    """

    couplings: Array
    intercept: Array
    quadratic: Array = field(default_factory=lambda: np.empty((0, 0, 0)))

    @classmethod
    def from_rows(cls, rows: Array, n_lags: int = 1) -> Self:
        """Take the solver's layout: each spin's couplings, lag after lag, then its intercept."""
        return cls(np.array(np.hsplit(rows[:, :-1], n_lags)), rows[:, -1].copy())

    def rows(self) -> Array:
        """Return the solver's layout, with the mean of a field that varies."""
        return np.column_stack([*self.couplings, np.atleast_2d(self.intercept).mean(axis=0)])

    @property
    def varies_in_time(self) -> bool:
        return self.intercept.ndim == 2

    @property
    def strength(self) -> Array:
        """The size of each pair's largest coupling over the lags."""
        return np.abs(self.couplings).max(axis=0)

    @staticmethod
    def mean(fits: Sequence["Terms"], sparse: bool = False) -> "Terms":
        """Average several fits; if ``sparse``, what is zero in most of them stays zero."""
        means = {}
        for term in fields(fits[0]):
            values = [getattr(fit, term.name) for fit in fits]
            present = 2 * sum(value != 0 for value in values) >= len(fits) if sparse else True
            means[term.name] = np.where(present, sum(values) / len(fits), 0)
        return replace(fits[0], **means)
