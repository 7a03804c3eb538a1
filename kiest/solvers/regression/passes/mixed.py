"""A design whose binary inputs come after real-valued covariates."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from kiest.models.design import Design
from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import real_kernels
from kiest.solvers.regression.passes.lookup import Lookup, RowCosts

# The fields of this many rows stay in the cache from one step of a pass to the next.
_CHUNK_ROWS = 8192
# A variance is a difference of two means. Below this share of them, it is only their rounding.
_VARIANCE_ROUNDING = 1e-11


class RealPass:
    """The real inputs' part in one pass: their fields, and then their share of the gradient."""

    def __init__(self, covariates: Array, parameters: Array) -> None:
        self.covariates = covariates
        self.couplings = parameters[: covariates.shape[1]].astype(covariates.dtype)

    def fields(self, rows: slice, base: Array) -> Array:
        """Return the real inputs' share of each row's field, plus the one row of ``base``."""
        fields = lane_zeros(rows.stop - rows.start, base.dtype)
        real_kernels.write_covariate_fields(self.covariates[rows], self.couplings, base, fields)
        return fields

    def add_gradient(self, rows: slice, slopes: Array, gradient: Array) -> Array:
        """Add Σ slope · input to the ``gradient`` of each real input, and return Σ slope."""
        total_slope = np.zeros((1, WIDTH))
        real_kernels.project_covariates(self.covariates[rows], slopes, gradient, total_slope)
        return total_slope


class MixedLookup(Lookup):
    """The binary inputs keep their tokens, and the real ones give each row's field a base.

    ``covariates`` maps each precision to the covariates in it, of shape (n_rows, n_covariates).
    """

    def __init__(self, design: Design) -> None:
        super().__init__(design.rows)
        covariates = np.empty((len(design.rows), 0)) if design.real is None else design.real
        self.covariates: dict[np.dtype, Array] = {
            np.dtype(dtype): np.ascontiguousarray(covariates, dtype)
            for dtype in (np.float32, np.float64)
        }
        self.input_bounds = np.r_[np.abs(covariates).max(axis=0), self.input_bounds]
        self.n_real = covariates.shape[1]
        self.size = len(self.input_bounds)

    def chunks(self) -> Iterable[slice]:
        return row_chunks(len(self.rows), 1, max(_CHUNK_ROWS, self.rows.n_columns**2 // 2))

    def real_pass(self, parameters: Array, dtype: DTypeLike) -> RealPass:
        """Start a pass over the data at some parameters."""
        return RealPass(self.covariates[np.dtype(dtype)], parameters)

    def moments(self, design: Design) -> tuple[Array, Array]:
        products = self._mean_products(design)
        mean = products[-1, :-1]
        covariance = products[:-1, :-1] - np.outer(mean, mean)
        is_constant = np.diag(covariance) < _VARIANCE_ROUNDING * (1 + mean**2)
        covariance[is_constant] = 0
        covariance[:, is_constant] = 0
        return mean, covariance

    def grams(self, weights: Iterable[tuple[slice, Array]]) -> Array:
        grams = np.zeros((WIDTH, self.size, self.size))
        n_real = self.n_real

        def add_covariates_and_pass_on() -> Iterable[tuple[slice, Array]]:
            """Let both kinds of input use each chunk, since the weights can be read only once."""
            for rows, chunk_weights in weights:
                grams[:, :n_real] += self._covariate_grams(rows, chunk_weights, WIDTH)
                yield rows, chunk_weights

        grams[:, n_real:, n_real:] = super().grams(add_covariates_and_pass_on())
        grams[:, n_real:, :n_real] = grams[:, :n_real, n_real:].mT
        return grams

    def project_groups(self, values: Array, bounds: Array) -> Array:
        real_sums = np.zeros((len(bounds) - 1, self.n_real, WIDTH))
        for group_sums, (start, stop) in zip(real_sums, pairwise(bounds.tolist()), strict=True):
            for top in range(start, stop, _CHUNK_ROWS):
                rows = slice(top, min(top + _CHUNK_ROWS, stop))
                group_sums += self._real_inputs(rows, values.dtype).T @ values[rows]
        return np.concatenate([real_sums, super().project_groups(values, bounds)], axis=1)

    def _real_inputs(self, rows: slice, dtype: np.dtype) -> Array:
        """Return the inputs of some rows that are not binary."""
        return self.covariates[dtype][rows]

    def row_costs(self) -> RowCosts:
        binary = super().row_costs()
        gram_per_covariate = self.n_real + 3 * len(self.tokens) / len(self.rows) + 20
        return RowCosts(
            in_pass=binary.in_pass + 20 + 3 * self.n_real,
            in_gram=binary.in_gram + self.n_real * gram_per_covariate,
        )

    def _mean_products(self, design: Design) -> Array:
        """Return the mean product of each pair of inputs, with the constant as the last."""
        n_real = self.n_real
        binary_mean, binary_covariance = design.moments()
        mean_and_constant = np.r_[binary_mean, 1]
        products = np.zeros((self.size, self.size))
        products[n_real:, n_real:] = np.outer(mean_and_constant, mean_and_constant)
        products[n_real:-1, n_real:-1] += binary_covariance
        shares = design.weights / design.weights.sum()
        for rows in self.chunks():
            products[:n_real] += self._covariate_grams(rows, to_lanes(shares[None, rows]), 1)[0]
        products[n_real:, :n_real] = products[:n_real, n_real:].T
        return products

    def _covariate_grams(self, rows: slice, weights: Array, n_lanes: int) -> Array:
        """Return Σ weight · covariate · input over some rows, of shape (n_lanes, n_real, size)."""
        covariates = np.ascontiguousarray(self.covariates[weights.dtype][rows].T)
        with_binary = np.zeros((self.n_real, self.size - self.n_real, WIDTH))
        scratch = lane_zeros(self.table_size)
        starts = self.starts[rows.start :]
        real_kernels.project_products(
            starts, self.tokens, self.width, weights, covariates, scratch, with_binary
        )
        with_covariates = [
            (covariates * lane_weights) @ covariates.T for lane_weights in weights.T[:n_lanes]
        ]
        return np.concatenate([with_covariates, with_binary.transpose(2, 0, 1)[:n_lanes]], axis=2)
