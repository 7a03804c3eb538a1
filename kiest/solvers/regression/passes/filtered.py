"""A design in which the spins act through a few filters over their past."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike

from kiest.models.design import Design, History
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import kernels, real_kernels
from kiest.solvers.regression.passes.lookup import Lookup, RowCosts, count_groups
from kiest.solvers.regression.passes.mixed import MixedLookup, RealPass
from kiest.solvers.regression.passes.real_kernels import FILTERS_PER_GROUP

# The sample for an approximate Hessian. A larger one gives better steps, and takes longer.
_SAMPLE_ROWS_PER_INPUT = 10
_MIN_SAMPLE_ROWS = 4096
# The rows that a Hessian writes out at a time. More take more memory, but fewer matrix products.
_GRAM_ROWS_PER_INPUT = 4
_MIN_GRAM_ROWS = 2048


class FilteredLookup(MixedLookup):
    """The real inputs are the covariates, then every spin under each filter in turn.

    Passes convolve as they go. Only Hessians write the inputs out, a few rows at a time.

    Attributes
    ----------
    spins
        The tokens of the bare spins.
    basis
        The filters, of shape (n_lags, n_filters).
    filtered
        Which of the inputs are filtered spins.
    """

    def __init__(self, design: Design, history: History) -> None:
        super().__init__(design)
        n_covariates = self.n_real
        self.spins = Lookup(history.states)
        self.basis = np.ascontiguousarray(history.basis)
        self.filtered = slice(n_covariates, design.n_inputs - design.rows.n_columns)
        filtered_bounds = np.repeat(np.abs(self.basis).sum(axis=0), history.states.n_columns)
        self.input_bounds = np.insert(self.input_bounds, n_covariates, filtered_bounds)
        self.n_real = self.filtered.stop
        self.size = len(self.input_bounds)
        self.n_sample_rows = max(_SAMPLE_ROWS_PER_INPUT * self.size, _MIN_SAMPLE_ROWS)
        self._active_starts, self._active_spins = history.states.active_lists()

    def real_pass(self, parameters: Array, dtype: DTypeLike) -> RealPass:
        return _FilteredPass(self, parameters, dtype)

    def grams(self, weights: Iterable[tuple[slice, Array]]) -> Array:
        all_weights = np.concatenate([chunk_weights for _, chunk_weights in weights])
        return np.array([self._gram(lane_weights) for lane_weights in all_weights.T])

    def row_costs(self) -> RowCosts:
        n_filtered = self.filtered.stop - self.filtered.start
        n_filters = self.basis.shape[1]
        # The base class counts the filtered spins as covariates, but they are convolved instead.
        unfiltered = super().row_costs().in_pass - 3 * n_filtered
        convolution = 3 * self.basis.size + n_filters * self.spins.row_costs().in_pass / 2
        sampled_share = min(1, self.n_sample_rows / len(self.rows))
        return RowCosts(
            in_pass=unfiltered + convolution,
            in_gram=500 + sampled_share * self.size * (self.size + 600),
        )

    def _mean_products(self, design: Design) -> Array:
        return self._gram(design.weights / design.weights.sum())

    def _gram(self, weights: Array) -> Array:
        """Return Σ weight · input inputᵀ, (size, size), for one weight in each row."""
        gram = np.zeros((self.size, self.size))
        weighted_rows = np.flatnonzero(weights > 0)
        chunk_size = max(_MIN_GRAM_ROWS, _GRAM_ROWS_PER_INPUT * self.size)
        for chunk in row_chunks(len(weighted_rows), 1, chunk_size):
            rows = weighted_rows[chunk]
            inputs = self._inputs(rows, weights.dtype)
            inputs *= np.sqrt(weights[rows, None])
            gram += inputs.T @ inputs
        return gram

    def _real_inputs(self, rows: slice, dtype: np.dtype) -> Array:
        return self._inputs(np.arange(rows.start, rows.stop), dtype)[:, : self.n_real]

    def _inputs(self, rows: Array, dtype: np.dtype) -> Array:
        """Return all the inputs of some rows, with the constant as the last."""
        inputs = np.empty((len(rows), self.size), dtype)
        inputs[:, : self.filtered.start] = self.covariates[dtype][rows]
        real_kernels.write_filtered(
            self._active_starts, self._active_spins, self.basis, rows, inputs[:, self.filtered]
        )
        inputs[:, self.n_real : -1] = self.rows[rows].signs(np.int8)
        inputs[:, -1] = 1
        return inputs


class _FilteredPass(RealPass):
    """The part of the covariates and the filtered spins in one pass.

    The filters come in groups of four, and zeros fill up the last group.

    Attributes
    ----------
    silent_field
        The filtered spins' share of the field when all have been -1, for each lane.
    taps
        The filters, of shape (n_groups, n_lags, 4).
    field_tables, slope_tables
        For each filter, the table of its couplings and the table that gathers its gradient. Both
        have shape (n_groups, 4, table_size, 16).
    """

    def __init__(self, lookup: FilteredLookup, parameters: Array, dtype: DTypeLike) -> None:
        super().__init__(lookup.covariates[np.dtype(dtype)], parameters)
        self.lookup = lookup
        spins = lookup.spins
        n_lags, n_filters = lookup.basis.shape
        n_groups = count_groups(n_filters, FILTERS_PER_GROUP)

        # Each filter gets the parameters of a design of bare spins, with an intercept of zero.
        couplings = np.zeros((n_filters, spins.size, WIDTH))
        couplings[:, :-1] = parameters[lookup.filtered].reshape(n_filters, -1, WIDTH)
        self.silent_field = -(lookup.basis.sum(axis=0) @ couplings.sum(axis=1)).astype(dtype)

        self.taps = np.zeros((n_groups, n_lags, FILTERS_PER_GROUP), dtype)
        tables = lane_zeros(2 * n_groups * FILTERS_PER_GROUP * spins.table_size, dtype)
        tables = tables.reshape(2, n_groups, FILTERS_PER_GROUP, -1, WIDTH)
        self.field_tables, self.slope_tables = tables
        unused_base = lane_zeros(1, dtype)
        for f in range(n_filters):
            group, member = divmod(f, FILTERS_PER_GROUP)
            self.taps[group, :, member] = lookup.basis[:, f]
            table = self.field_tables[group, member]
            kernels.fill_table(couplings[f], spins.width, table, unused_base)

    def fields(self, rows: slice, base: Array) -> Array:
        fields = super().fields(rows, base + self.silent_field)
        spins = self.lookup.spins
        starts = spins.starts[rows.start :]
        for taps, tables in zip(self.taps, self.field_tables, strict=True):
            real_kernels.add_filtered_fields(starts, spins.tokens, taps, tables, fields)
        return fields

    def add_gradient(self, rows: slice, slopes: Array, gradient: Array) -> Array:
        total_slope = super().add_gradient(rows, slopes, gradient)
        spins = self.lookup.spins
        starts = spins.starts[rows.start :]
        for taps, tables in zip(self.taps, self.slope_tables, strict=True):
            real_kernels.scatter_filtered(starts, spins.tokens, taps, slopes, tables)

        filter_areas = self.lookup.basis.sum(axis=0)
        sums = np.zeros((len(filter_areas), spins.size, WIDTH))
        for f, area in enumerate(filter_areas):
            group, member = divmod(f, FILTERS_PER_GROUP)
            table = self.slope_tables[group, member]
            kernels.add_signed(table, spins.width, area * total_slope, sums[f])
        gradient[self.lookup.filtered] += sums[:, :-1].reshape(-1, WIDTH)
        return total_slope
