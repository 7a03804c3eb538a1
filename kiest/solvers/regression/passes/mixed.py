"""A design whose binary inputs come after real-valued covariates."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kiest.data.rasters.design import Design
from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import real_kernels
from kiest.solvers.regression.passes.lookup import Lookup

_ROWS = 8192  # The fields of so many rows stay in the cache from one step of a pass to the next.
_ROUNDING = 1e-11


class RealPass:
    """The real inputs' part in one pass: their fields, and then their sums with the residuals."""

    def __init__(self, real: Array, parameters: Array) -> None:
        self.real, self.weights = real, parameters[: real.shape[1]].astype(real.dtype)

    def fields(self, rows: slice, base: Array) -> Array:
        """Return the real inputs' share of each row's field, plus one row of ``base``."""
        out = lane_zeros(rows.stop - rows.start, base.dtype)
        real_kernels.write_driven_fields(self.real[rows], self.weights, base, out)
        return out

    def add_sums(self, rows: slice, values: Array, sums: Array) -> Array:
        """Add Σ value · input for each real input, and return Σ value."""
        total = np.zeros((1, WIDTH))
        real_kernels.project_driven(self.real[rows], values, sums, total)
        return total


class MixedLookup(Lookup):
    """The binary inputs keep their tokens, and the real ones give each row's field a base."""

    def __init__(self, design: Design) -> None:
        super().__init__(design.rows)
        real = np.empty((len(design.rows), 0)) if design.real is None else design.real
        self.real = {np.dtype(kind): np.ascontiguousarray(real, kind) for kind in "fd"}
        self.reach = np.r_[np.abs(real).max(axis=0), self.reach]
        self.n_real, self.size = real.shape[1], len(self.reach)

    def chunks(self) -> Iterable[slice]:
        return row_chunks(len(self.rows), 1, max(_ROWS, self.rows.n_columns**2 // 2))

    def real_pass(self, parameters: Array, dtype: Any) -> RealPass:
        """Start a pass over the data at some parameters."""
        return RealPass(self.real[np.dtype(dtype)], parameters)

    def moments(self, design: Design) -> tuple[Array, Array]:
        products = self._products(design)
        mean = products[-1, :-1]
        covariance = products[:-1, :-1] - np.outer(mean, mean)
        constant = np.diag(covariance) < _ROUNDING * (1 + mean**2)
        covariance[constant] = covariance[:, constant] = 0
        return mean, covariance

    def grams(self, weights: Iterable[tuple[slice, Array]]) -> Array:
        grams, n = np.zeros((WIDTH, self.size, self.size)), self.n_real

        def bordered() -> Iterable[tuple[slice, Array]]:
            for rows, chunk in weights:
                grams[:, :n] += self._borders(rows, chunk, WIDTH)
                yield rows, chunk

        grams[:, n:, n:] = super().grams(bordered())
        grams[:, n:, :n] = grams[:, :n, n:].mT
        return grams

    def row_costs(self) -> tuple[float, float]:
        (one_pass, one_gram), n = super().row_costs(), self.n_real
        return one_pass + 20 + 3 * n, one_gram + n * (
            n + 3 * len(self.tokens) / len(self.rows) + 20
        )

    def _products(self, design: Design) -> Array:
        """Return the mean product of each pair of inputs, with the constant as the last."""
        (mean, covariance), n = design.moments(), self.n_real
        products, shares = np.zeros((self.size, self.size)), design.weights / design.weights.sum()
        products[n:, n:] = np.outer(*[np.r_[mean, 1]] * 2)
        products[n:-1, n:-1] += covariance
        for rows in self.chunks():
            products[:n] += self._borders(rows, to_lanes(shares[None, rows]), 1)[0]
        products[n:, :n] = products[:n, n:].T
        return products

    def _borders(self, rows: slice, weights: Array, n_lanes: int) -> Array:
        """Return the rows of the Gram matrices that belong to the real inputs."""
        lines = np.ascontiguousarray(self.real[weights.dtype][rows].T)
        sums = np.zeros((self.n_real, self.size - self.n_real, WIDTH))
        table = lane_zeros(self.table_size)
        real_kernels.project_products(*self.from_row(rows.start), weights, lines, table, sums)
        own = [lines * its @ lines.T for its in weights.T[:n_lanes]]
        return np.concatenate([own, sums.transpose(2, 0, 1)[:n_lanes]], axis=2)
