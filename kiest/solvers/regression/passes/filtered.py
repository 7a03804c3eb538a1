"""A design in which the spins act through a few filters over their past."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kiest.data.rasters.design import Design, History
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import kernels, real_kernels
from kiest.solvers.regression.passes.lookup import Lookup
from kiest.solvers.regression.passes.mixed import MixedLookup, RealPass
from kiest.solvers.regression.passes.real_kernels import GROUP

_ROWS_FOR_EACH_INPUT, _FEWEST_ROWS = 10, 4096


class FilteredLookup(MixedLookup):
    """The real inputs are the covariates, then every spin under each filter in turn.

    Passes convolve as they go. Only Hessians write the inputs out, a few rows at a time.
    """

    def __init__(self, design: Design, history: History) -> None:
        super().__init__(design)
        self.spins, self.basis = Lookup(history.states), np.ascontiguousarray(history.basis)
        self.filtered = slice(self.n_real, design.n_inputs - design.rows.n_columns)
        reach = np.repeat(np.abs(self.basis).sum(axis=0), history.states.n_columns)
        self.reach = np.insert(self.reach, self.n_real, reach)
        self.n_real, self.size = self.filtered.stop, len(self.reach)
        self.enough_rows = max(_ROWS_FOR_EACH_INPUT * self.size, _FEWEST_ROWS)
        self._active = history.states.active_lists()

    def real_pass(self, parameters: Array, dtype: Any) -> RealPass:
        return _FilteredPass(self, parameters, dtype)

    def grams(self, weights: Iterable[tuple[slice, Array]]) -> Array:
        return np.array([self._gram(its) for its in np.concatenate([w for _, w in weights]).T])

    def row_costs(self) -> tuple[float, float]:
        one_pass = super().row_costs()[0] - 3 * (self.filtered.stop - self.filtered.start)
        one_pass += 3 * self.basis.size + self.basis.shape[1] * self.spins.row_costs()[0] / 2
        share = min(1, self.enough_rows / len(self.rows))
        return one_pass, 500 + share * self.size * (self.size + 600)

    def _products(self, design: Design) -> Array:
        return self._gram(design.weights / design.weights.sum())

    def _gram(self, weights: Array) -> Array:
        gram, used = np.zeros((self.size, self.size)), np.flatnonzero(weights > 0)
        for chunk in row_chunks(len(used), 1, max(2048, 4 * self.size)):
            rows = used[chunk]
            inputs = np.empty((len(rows), self.size), weights.dtype)
            inputs[:, : self.filtered.start] = self.real[weights.dtype][rows]
            real_kernels.write_filtered(*self._active, self.basis, rows, inputs[:, self.filtered])
            inputs[:, self.n_real : -1], inputs[:, -1] = self.rows[rows].signs(np.int8), 1
            inputs *= np.sqrt(weights[rows, None])
            gram += inputs.T @ inputs
        return gram


class _FilteredPass(RealPass):
    def __init__(self, lookup: FilteredLookup, parameters: Array, dtype: Any) -> None:
        super().__init__(lookup.real[np.dtype(dtype)], parameters)
        self.lookup, spins, (n_lags, n_filters) = lookup, lookup.spins, lookup.basis.shape
        weights, n_groups = np.zeros((n_filters, spins.size, WIDTH)), -(-n_filters // GROUP)
        weights[:, :-1] = parameters[lookup.filtered].reshape(n_filters, -1, WIDTH)
        self.silent = -(lookup.basis.sum(axis=0) @ weights.sum(axis=1)).astype(dtype)
        self.taps = np.zeros((n_groups, n_lags, GROUP), dtype)
        tables = lane_zeros(2 * n_groups * GROUP * spins.table_size, dtype)
        self.tables, self.sums = tables.reshape(2, n_groups, GROUP, -1, WIDTH)
        for k in range(n_filters):
            self.taps[k // GROUP, :, k % GROUP] = lookup.basis[:, k]
            kernels.fill_table(
                weights[k], spins.width, self.tables[divmod(k, GROUP)], lane_zeros(1, dtype)
            )

    def fields(self, rows: slice, base: Array) -> Array:
        out, tokens = (
            super().fields(rows, base + self.silent),
            self.lookup.spins.from_row(rows.start)[:2],
        )
        for taps, tables in zip(self.taps, self.tables, strict=True):
            real_kernels.add_filtered_fields(*tokens, taps, tables, out)
        return out

    def add_sums(self, rows: slice, values: Array, sums: Array) -> Array:
        total, spins, sizes = (
            super().add_sums(rows, values, sums),
            self.lookup.spins,
            self.lookup.basis.sum(axis=0),
        )
        for taps, tables in zip(self.taps, self.sums, strict=True):
            real_kernels.scatter_filtered(*spins.from_row(rows.start)[:2], taps, values, tables)
        signed = np.zeros((len(sizes), spins.size, WIDTH))
        for k, size in enumerate(sizes):
            kernels.add_signed(self.sums[divmod(k, GROUP)], spins.width, size * total, signed[k])
        sums[self.lookup.filtered] += signed[:, :-1].reshape(-1, WIDTH)
        return total
