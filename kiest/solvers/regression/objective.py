"""The penalised loss of one block of spins, with its derivatives."""

from collections.abc import Iterable, Iterator
from copy import copy
from functools import singledispatch
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.types import Array
from kiest.runtime.workers import stop_if_interrupted
from kiest.solvers.regression.hessians import (
    centre_inputs,
    decouple_fixed,
    remove_offsets,
    stiffen_collinear,
    thin_weights,
)
from kiest.solvers.regression.optimisers import step_kernels
from kiest.solvers.regression.optimisers.shared_curvature import SharedCurvature
from kiest.solvers.regression.outcomes import Counts
from kiest.solvers.regression.passes import kernels
from kiest.solvers.regression.passes.mixed import MixedLookup, RealPass
from kiest.solvers.regression.passes.offset_kernels import add_offsets, fit_offsets
from kiest.solvers.regression.problem import Problem, Solution

# Below this ridge, the errors of a sampled or single-precision Hessian can outweigh the penalty.
WEAK_RIDGE = 1e-2
# The relative errors to allow for in a loss. With less, rounding could reject a good step.
_SINGLE_PRECISION_ROUNDING = 2e-6
_DOUBLE_PRECISION_ROUNDING = 2e-11
# Steps divide by a lane's total curvature, which vanishes where the field saturates.
_MIN_CURVATURE = 1e-10
# The curvature counts as even if no row can have less than this share of the mean. A larger share
# forms exact Hessians more often.
_EVEN_CURVATURE_SHARE = 0.1

_NO_SUMS = np.zeros((0, WIDTH))  # This stands for sums that are not wanted.


class Objective:
    """Minus the log-likelihood plus the ridge penalty, for parameters of shape (size, 16).

    If times or subjects have offsets of their own, each evaluation first fits those. The solvers
    then see a problem in the other parameters alone (a profile likelihood).

    Attributes
    ----------
    n_lanes
        How many of the 16 lanes hold a spin.
    free : (size, 16)
        1 for a parameter that is fitted, and otherwise 0.
    curvature : (16,)
        The sum of the rows' curvatures at the last evaluation.
    curvature_sums : (size, 16) or None
        Σ curvature · s, the last row of the unpenalised Hessian, as it was last measured.
    input_curvatures : (size, 16)
        The same sums, from the last exact Hessians.
    offsets : (n_groups, 16)
        What each group of rows adds to the intercept, at the last evaluation.
    """

    def __init__(
        self, problem: Problem, block: slice, ridge: float, dtype: DTypeLike | None = None
    ) -> None:
        self.problem = problem
        self.lookup = problem.lookup
        self.block = block
        self.ridge = ridge
        self.n_lanes = block.stop - block.start
        self.free = to_lanes(problem.free[block])
        self.n_outcomes = np.maximum(to_lanes(problem.n_outcomes[block, None])[0], 1)
        self.curvature = np.ones(WIDTH)
        self.curvature_sums: Array | None = None
        self.offsets = lane_zeros(len(problem.row_groups or ()))
        self._has_offsets = to_lanes(problem.outcome_varies[block])
        self._resting_field = to_lanes(problem.rest[block, -1:])
        self._real_pass: RealPass | None = None
        self._allocate(problem.dtype if dtype is None else dtype)

    def use_double_precision(self) -> None:
        """Make the passes over the data run in float64 from now on."""
        del self.counts  # Free the old counts before the new ones are made.
        self._allocate(np.float64)

    def with_lanes(self, lanes: Array) -> Self:
        """Return a copy in which each lane has the spin of one of these ``lanes``.

        A spin may get several lanes, in which different fits of it then share their passes.
        """

        def chosen(values: Array) -> Array:
            result = lane_zeros(len(values), values.dtype)
            return np.take(values, lanes, axis=1, out=result, mode="clip")

        other = copy(self)
        other.n_lanes = WIDTH
        other.free = chosen(self.free)
        other.offsets = chosen(self.offsets)
        other._point_of_offsets = chosen(self._point_of_offsets)
        other._has_offsets = chosen(self._has_offsets)
        other._resting_field = chosen(self._resting_field)
        other.n_outcomes = self.n_outcomes[lanes]
        other.curvature = self.curvature[lanes]
        if self.curvature_sums is not None:
            other.curvature_sums = chosen(self.curvature_sums)
        loss, first, second, rate = self.counts
        other.counts = Counts(loss, chosen(first), chosen(second), chosen(rate))
        return other

    @property
    def rounding(self) -> float:
        """The relative error to allow for in the loss."""
        if self.dtype == np.float32:
            return _SINGLE_PRECISION_ROUNDING
        return _DOUBLE_PRECISION_ROUNDING

    def evaluate(self, parameters: Array, measure_curvature: bool = False) -> tuple[Array, Array]:
        """Return the loss of each spin, and its gradient in the free parameters.

        With ``measure_curvature``, a pass over sparse data also renews ``curvature_sums``.
        """
        base = self._begin_pass(parameters)
        gradient = np.zeros(parameters.shape)
        totals = np.zeros((2, WIDTH))
        is_measuring = measure_curvature and self.problem.is_sparse
        curvature_sums = np.zeros(parameters.shape if is_measuring else (0, WIDTH))
        for rows in self.lookup.chunks():
            self._sweep(rows, base, gradient, totals, curvature_sums=curvature_sums)
        if is_measuring:
            self.curvature_sums = curvature_sums
        self.curvature = np.maximum(totals[1], _MIN_CURVATURE)

        if self.problem.centre is not None:
            gradient[:-1] -= np.outer(self.problem.centre, gradient[-1])
        step_kernels.add_ridge(parameters, self.ridge, self.free, totals, gradient)
        loss = totals[0]
        if self.problem.row_groups is not None:
            loss += 0.5 * self.problem.row_groups.precision * (self.offsets**2).sum(axis=0)
        return loss, gradient

    def fields(self, parameters: Array) -> Iterator[tuple[slice, Array]]:
        """Yield each chunk of rows with its fields."""
        base = self._begin_pass(parameters)
        for rows in self.lookup.chunks():
            if self.problem.row_groups is not None:
                yield rows, base[rows]
            else:
                fields = lane_zeros(rows.stop - rows.start, self.dtype)
                self._write_fields(rows, fields)
                yield rows, fields

    def curvatures(self, parameters: Array) -> Iterator[tuple[slice, Array]]:
        """Yield each chunk of rows with the expected curvature of their losses."""
        base = self._begin_pass(parameters)
        unused_gradient = np.zeros(parameters.shape)
        unused_totals = np.zeros((2, WIDTH))
        for rows in self.lookup.chunks():
            curvatures = lane_zeros(rows.stop - rows.start, self.dtype)
            self._sweep(rows, base, unused_gradient, unused_totals, curvatures)
            yield rows, curvatures

    def slopes_and_curvatures(self, parameters: Array) -> tuple[Array, Array]:
        """Return the two derivatives of every row's loss, in a problem with groups of rows."""
        slopes = self._begin_pass(parameters)  # The sweeps write the slopes over the fields.
        curvatures = lane_zeros(len(slopes), self.dtype)
        unused_gradient = np.zeros(parameters.shape)
        unused_totals = np.zeros((2, WIDTH))
        for rows in self.lookup.chunks():
            self._sweep(rows, slopes, unused_gradient, unused_totals, curvatures[rows])
        return slopes, curvatures

    def hessians(self, parameters: Array, may_sample: bool = False) -> Array:
        """Return the expected Hessians, Σ curvature · s sᵀ + ridge, of shape (16, size, size).

        Where a parameter is not free, they are the identity. With ``may_sample`` they may come from
        a sample of the rows, if the ridge is strong enough to fill in the directions that it lacks.
        """
        if self.problem.row_groups is not None:
            _, curvatures = self.slopes_and_curvatures(parameters)
            return self.hessians_beside_offsets(curvatures)
        chunks = self.curvatures(parameters)
        n_sample_rows = self.lookup.n_sample_rows
        if may_sample and self.ridge >= WEAK_RIDGE and n_sample_rows < len(self.lookup.rows):
            lump = self.curvature / n_sample_rows
            chunks = ((rows, thin_weights(curvatures, lump)) for rows, curvatures in chunks)
        return self._penalised(self._grams(chunks))

    def hessians_beside_offsets(self, curvatures: Array) -> Array:
        """Return the Hessians for ``curvatures``, (n_rows, 16), if groups of rows have offsets."""
        grams = self._grams((rows, curvatures[rows]) for rows in self.lookup.chunks())
        remove_offsets(grams, self.problem, curvatures)
        if self.problem.centre is not None:
            centre_inputs(grams, self.problem.centre)
        return self._penalised(grams)

    def ratio_inflation(self, optimum: Array, covariances: Array) -> Array:
        """Return how much larger than χ² each lane's likelihood ratios are by chance.

        For a binary unit that is taken to be 1, which holds with five steps or more for each input.
        """
        return np.ones(WIDTH)

    def hessian_cost(self) -> float:
        """Estimate the time to form and factorise the exact Hessians, in passes over the data."""
        return self.lookup.gram_cost()

    def n_parameters(self) -> Array:
        """Return the number of independent parameters in each lane."""
        counts: Array = self.free.sum(axis=0)
        return counts

    def shared_hessians(self) -> Array:
        """Return the Hessians that would hold if every row had the same curvature."""
        mean = np.append(self.problem.mean, 1.0)
        second_moments = np.outer(mean, mean)
        second_moments[:-1, :-1] += self.problem.covariance
        return self._penalised(self.curvature[:, None, None] * second_moments)

    def shared_curvature(self) -> SharedCurvature:
        """Return the model of the Hessians that ``curvature`` and ``curvature_sums`` give."""
        return SharedCurvature(self.problem, self.curvature, self.ridge, self.curvature_sums)

    def precondition(self, gradient: Array) -> Array:
        """Apply the inverse of ``shared_curvature``."""
        return self.shared_curvature().solve(gradient, self.free)

    def has_even_curvature(self, parameters: Array) -> bool:
        """Test that no row's curvature can be far below the mean that ``precondition`` uses.

        An outcome has the curvature 1 - tanh² H = 4 u / (1 + u)², where u = exp(-2 |H|), and |H| is
        at most Σ_j |parameter_j| · bound_j.
        """
        if self.problem.row_groups is not None:
            return False
        least_odds = np.exp((-2 * self.lookup.input_bounds) @ np.abs(parameters))
        least_curvature = 4 * least_odds / (1 + least_odds) ** 2
        threshold = _EVEN_CURVATURE_SHARE * self.curvature / self.n_outcomes
        return bool((least_curvature > threshold).all())

    def solution(self, parameters: Array, n_iter: Array, stop: Array) -> Solution:
        """Collect the results of the lanes that hold spins."""
        if self.problem.row_groups is not None:
            self._begin_pass(parameters)  # This fits the offsets to the final parameters.
        spins = slice(self.n_lanes)
        return Solution(
            parameters=self._uncentred(parameters).T[spins],
            n_iter=n_iter[spins],
            stop=stop[spins],
            curvature=self.curvature[spins],
            offsets=self.offsets.T[spins],
        )

    def _allocate(self, dtype: DTypeLike) -> None:
        """Make the counts and the work arrays of the passes, in one precision."""
        self.dtype = dtype
        self.counts = self.problem.outcomes.counts(self.problem.design, self.block, dtype)
        self._table = lane_zeros(self.lookup.table_size, dtype)
        self._scratch = lane_zeros(self.lookup.table_size, dtype)
        self._base = lane_zeros(1, dtype)
        self._no_rows = lane_zeros(0, dtype)  # This stands for an output that is not wanted.
        has_groups = self.problem.row_groups is not None
        self._all_fields = lane_zeros(len(self.lookup.rows) * has_groups, dtype)
        self._point_of_offsets = lane_zeros(0)  # The parameters that the offsets were fitted to.

    def _penalised(self, hessians: Array) -> Array:
        """Add the ridge to Hessians of the likelihood, in place, and set fixed parameters apart."""
        couplings = np.arange(self.lookup.size - 1)
        hessians[:, couplings, couplings] += self.ridge
        if not self.ridge:
            stiffen_collinear(hessians, self.problem, self.curvature, self.free.T)
        decouple_fixed(hessians, self.free.T)
        return hessians

    def _grams(self, curvatures: Iterable[tuple[slice, Array]]) -> Array:
        grams = self.lookup.grams(curvatures)
        self.input_curvatures = grams[:, -1].T.copy()
        return grams

    def _uncentred(self, parameters: Array) -> Array:
        """Return the parameters with the intercept that any centring of the inputs implies."""
        if self.problem.centre is None:
            return parameters
        couplings = parameters[:-1]
        return np.vstack([couplings, self._resting_field - self.problem.centre @ couplings])

    def _begin_pass(self, parameters: Array) -> Array:
        """Tabulate the binary inputs' couplings, and return the base that a sweep adds to them.

        The base has one row. But offsets can only be fitted to whole fields, so with groups of rows
        the base is the whole field of every row.
        """
        stop_if_interrupted()
        parameters = self._uncentred(parameters)
        binary_parameters = parameters[self.lookup.n_real :]
        self._has_couplings = bool(np.count_nonzero(binary_parameters[:-1]))
        kernels.fill_table(binary_parameters, self.lookup.width, self._table, self._base)
        if isinstance(self.lookup, MixedLookup):
            self._real_pass = self.lookup.real_pass(parameters, self.dtype)
        groups = self.problem.row_groups
        if groups is None:
            return self._base

        fields = self._all_fields
        for rows in self.lookup.chunks():
            self._write_fields(rows, fields[rows])
        if not np.array_equal(parameters, self._point_of_offsets):
            self._anticipate_offsets(parameters)
            fit_offsets(
                fields,
                *self.counts,
                groups.bounds,
                groups.precision,
                self._has_offsets,
                self.offsets,
            )
            self._point_of_offsets = parameters.copy()
        add_offsets(self.offsets, groups.bounds, fields)
        return fields

    def _anticipate_offsets(self, parameters: Array) -> None:
        """Start the subjects' offsets where their mean fields stay as they were."""
        means = self.problem.subject_means
        if means is not None and self._point_of_offsets.size:
            change = parameters - self._point_of_offsets
            self.offsets -= (means @ change[:-1] + change[-1]) * self._has_offsets

    def _write_fields(self, rows: slice, fields: Array) -> None:
        """Write the fields of one chunk of rows, without any offsets."""
        starts = self.lookup.starts[rows.start :]
        kernels.write_fields(starts, self.lookup.tokens, self._table, self._base, fields)
        if self._real_pass is not None:
            fields += self._real_pass.fields(rows, np.zeros_like(self._base))

    def _sweep(
        self,
        rows: slice,
        base: Array,
        gradient: Array,
        totals: Array,
        curvatures: Array | None = None,
        curvature_sums: Array = _NO_SUMS,
    ) -> None:
        """Run ``kernels.sweep`` on one chunk of rows, with the real inputs' part around it."""
        # The sweep reads each row's base before it writes the slope, so the two can share memory.
        table = self._table if self._has_couplings else self._no_rows
        if self.problem.row_groups is not None:
            table = self._no_rows
            base = slopes = base[rows]
        elif self._real_pass is not None:
            base = slopes = self._real_pass.fields(rows, base)
        else:
            slopes = self._no_rows
        lookup = self.lookup
        counts = self.counts
        kernels.sweep(
            lookup.starts[rows.start :],
            lookup.tokens,
            lookup.width,
            table,
            base,
            counts.loss,
            counts.first[rows],
            counts.second[rows],
            counts.rate,
            self._scratch,
            gradient[lookup.n_real :],
            totals,
            self._no_rows if curvatures is None else curvatures,
            slopes,
            curvature_sums,
        )
        if self._real_pass is not None:
            self._real_pass.add_gradient(rows, slopes, gradient)


@singledispatch
def objective_of(
    problem: Problem, block: slice, ridge: float, dtype: DTypeLike | None = None
) -> Objective:
    """Return the objective of one block. A problem with another loss registers its own."""
    return Objective(problem, block, ridge, dtype)
