"""The penalised loss of one block of spins, with its derivatives."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.regression.optimisers import step_kernels
from kiest.solvers.regression.optimisers.shared_curvature import SharedCurvature
from kiest.solvers.regression.passes import kernels
from kiest.solvers.regression.passes.mixed import MixedLookup, RealPass
from kiest.solvers.regression.problem import Problem, Solution

WEAK_RIDGE = 1e-2  # Below this, the errors of a rough Hessian can outweigh the penalty.


class Objective:
    """Minus the log-likelihood plus the ridge penalty; parameters have shape ``(size, 16)``.

    Where the field varies in time, each evaluation first fits the offsets. The solvers then see a
    problem in the couplings and the mean field alone (a profile likelihood).
    """

    def __init__(self, problem: Problem, block: slice, ridge: float, dtype: Any = None) -> None:
        self.problem, self.block, self.lookup = problem, block, problem.lookup
        self.n_lanes = block.stop - block.start
        self.free = to_lanes(problem.free[block])
        self.n_outcomes = np.maximum(to_lanes(problem.n_outcomes[block, None])[0], 1)
        self.ridge = ridge
        self.curvature = np.ones(WIDTH)
        self.offsets = lane_zeros(problem.n_times)
        self.bent: Array | None = None
        self._real: RealPass | None = None
        self.use(dtype or problem.dtype)

    def use(self, dtype: Any) -> None:
        """Set the precision of the passes over the data."""
        self.dtype = dtype
        vars(self).pop("counts", None)  # Free the old counts before the new are made.
        self.counts = self.problem.outcomes.counts(self.problem.design, self.block, dtype)
        self._table = lane_zeros(self.lookup.table_size, dtype)
        self._scratch = lane_zeros(self.lookup.table_size, dtype)
        self._base, self._nowhere = lane_zeros(1, dtype), lane_zeros(0, dtype)

    @property
    def rounding(self) -> float:
        """The relative error to allow for in the loss."""
        return 2e-6 if self.dtype == np.float32 else 2e-11

    def evaluate(self, parameters: Array, measure: bool = False) -> tuple[Array, Array]:
        """Return the loss of each spin, and its gradient in the free parameters.

        On sparse data it can also ``measure`` the curvature that goes with each input, as ``bent``.
        """
        base = self._prepare(parameters)
        gradient, totals = np.zeros(parameters.shape), np.zeros((2, WIDTH))
        bent = np.zeros((len(parameters) * (measure and self.problem.is_sparse), WIDTH))
        for rows in self.lookup.chunks():
            self._sweep(rows, base, bent, gradient, totals, self._nowhere)
        self.bent = bent if len(bent) else self.bent
        loss, self.curvature = totals[0], np.maximum(totals[1], 1e-10)
        step_kernels.penalise(parameters, self.ridge, self.free, totals, gradient)
        if self.problem.n_times:
            loss += 0.5 * self.problem.field_precision * (self.offsets**2).sum(axis=0)
        return loss, gradient

    def hessians(self, parameters: Array, roughly: bool = False) -> Array:
        """Return the expected Hessians, ``(16, size, size)``, as the identity where not free.

        To steer by, they may ``roughly`` be those of a sample of the rows, if the ridge fills in
        the directions that it lacks.
        """
        chunks = self.curvatures(parameters)
        if roughly and self.ridge >= WEAK_RIDGE and self.lookup.enough_rows < len(self.lookup.rows):
            share = self.curvature / self.lookup.enough_rows
            chunks = ((rows, _thinned(chunk, share)) for rows, chunk in chunks)
        if self.problem.n_times:
            return self.by_time(np.concatenate([chunk for _, chunk in chunks]))
        return self._penalised(self.lookup.grams(chunks))

    def by_time(self, curvatures: Array) -> Array:
        """Return the Hessians for given curvatures of the rows, where the field varies in time."""
        problem = self.problem
        return self._penalised(grouped_grams(problem, curvatures, problem.field_precision))

    def shared_hessians(self) -> Array:
        """Return the Hessians that would hold if every row had the same curvature."""
        mean = np.append(self.problem.mean, 1.0)
        moments = np.outer(mean, mean)
        moments[:-1, :-1] += self.problem.covariance
        return self._penalised(self.curvature[:, None, None] * moments)

    def shared_curvature(self) -> SharedCurvature:
        """Return the model of the Hessians at the last evaluation that was kept."""
        return SharedCurvature(self.problem, self.curvature, self.ridge, self.bent)

    def precondition(self, gradient: Array) -> Array:
        """Apply the inverse of ``shared_curvature``."""
        return self.shared_curvature().solve(gradient, self.free)

    def is_even(self, parameters: Array) -> bool:
        """Test that no row's curvature can be far below the mean that ``precondition`` uses."""
        if self.problem.n_times:
            return False
        least = np.exp(-2 * self.lookup.reach @ np.abs(parameters))
        return bool((4 * least / (1 + least) ** 2 > 0.1 * self.curvature / self.n_outcomes).all())

    def first_step(self, step: Array, gain: Array) -> Array:
        """Improve the step from independent spins, which is naive mean field.

        For a Gaussian field of variance v, E[1 - tanh² H] is close to 1 / √(1 + π v / 2), which
        gives exact mean field. For rare spikes the step is a ratio of rates less one, where the
        coupling is its logarithm.
        """
        if not self.problem.is_uncorrelated:
            explained = gain * self.curvature / self.n_outcomes**2
            return step * np.clip(1 - np.pi / 2 * explained, 0.2, 1) ** -0.5
        tilt = 4 * np.minimum(np.tanh(to_lanes(self.problem.rest[self.block, -1:])), -1e-3)
        couplings = -np.log1p(np.maximum(-tilt * step[:-1], -0.9)) / tilt
        shift = (step[:-1] - couplings).sum(axis=0)  # The field of a silent row stays.
        return np.vstack([couplings, step[-1] - shift * self.free[-1]])

    def fields(self, parameters: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the field of each row, a chunk at a time, where the intercept is constant."""
        base = self._prepare(parameters)
        for rows in self.lookup.chunks():
            out = lane_zeros(rows.stop - rows.start, self.dtype)
            kernels.fields(*self.lookup.from_row(rows.start)[:2], self._table, base, out)
            yield rows, out if self._real is None else out + self._real.fields(rows, 0 * base)

    def solution(self, parameters: Array, n_iter: Array, stop: Array) -> Solution:
        """Collect the lanes that hold spins."""
        if self.problem.n_times:
            self._prepare(parameters)
        parts = parameters.T, n_iter, stop, self.curvature, self.offsets.T
        return Solution(*(part[: self.n_lanes] for part in parts))

    def _penalised(self, hessians: Array) -> Array:
        free, diagonal = self.free.T, np.arange(self.lookup.size)
        hessians[:, diagonal[:-1], diagonal[:-1]] += self.ridge
        if not self.ridge and len((spectrum := self.problem.spectrum).collinear):
            # The loss is flat along collinear inputs; a stiffness there keeps steps from drifting.
            stiffness = self.curvature * free[:, spectrum.collinear].all(axis=1)
            hessians[:, :-1, :-1] += stiffness[:, None, None] * (spectrum.null @ spectrum.null.T)
        if not free.all():
            hessians *= free[:, :, None]
            hessians *= free[:, None, :]
            hessians[:, diagonal, diagonal] += 1 - free
        return hessians

    def _prepare(self, parameters: Array) -> Array:
        """Fill the table, and return the part of each row's field that is not in it."""
        kernels.fill_table(
            parameters[self.lookup.n_real :], self.lookup.width, self._table, self._base
        )
        if isinstance(self.lookup, MixedLookup):
            self._real = self.lookup.real_pass(parameters, self.dtype)
        if not self.problem.n_times:
            return self._base
        fields = self.lookup.fields(parameters, self.dtype)
        precision = self.problem.field_precision
        kernels.fit_offsets(fields, self.counts.first, self.counts.second, precision, self.offsets)
        self.offsets *= self.free[-1]
        fields.reshape(len(self.offsets), -1, WIDTH)[:] = (self._base + self.offsets)[:, None]
        return fields

    def _sweep(
        self, rows: slice, base: Array, bent: Array, gradient: Array, *results: Array
    ) -> None:
        lookup, (loss, first, second, rate) = self.lookup, self.counts
        base, residuals = base[rows] if len(base) > 1 else base, self._nowhere
        if self._real is not None:
            base = residuals = self._real.fields(
                rows, base
            )  # Each row is read before it is written.
        model, counts = (self._table, base), (loss, first[rows], second[rows], rate)
        sums = self._scratch, gradient[lookup.n_real :], *results, residuals, bent
        kernels.sweep(*lookup.from_row(rows.start), *model, *counts, *sums)
        if self._real is not None:
            self._real.add_sums(rows, residuals, gradient)

    def curvatures(self, parameters: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the expected curvature of each row's loss, a chunk at a time."""
        base = self._prepare(parameters)
        for rows in self.lookup.chunks():
            curvatures = lane_zeros(rows.stop - rows.start, self.dtype)
            sums = np.zeros(parameters.shape), np.zeros((2, WIDTH))
            self._sweep(rows, base, np.zeros((0, WIDTH)), *sums, curvatures)
            yield rows, curvatures


def _thinned(weights: Array, share: Array) -> Array:
    """Gather the weights below each lane's ``share`` into evenly spaced lumps of that size."""
    small = weights < share
    lumps = np.diff(np.rint(np.cumsum(weights * small / share, axis=0)), axis=0, prepend=0)
    weights[small] = (lumps * share)[small]
    return weights


def grouped_grams(problem: Problem, weights: Array, precision: float) -> Array:
    """Return Σ weight · s sᵀ less what an offset for each time explains (a Schur complement)."""
    lookup, n_times = problem.lookup, problem.n_times
    grams = lookup.grams((rows, weights[rows]) for rows in lookup.chunks())
    size = len(weights) // n_times
    for times in row_chunks(n_times, WIDTH * lookup.size, 2**21):
        sums = lookup.project_groups(weights, size, times)
        sums /= np.sqrt(np.maximum(sums[:, -1:] + precision, 1e-300))
        by_lane = np.ascontiguousarray(sums.transpose(2, 0, 1))
        grams -= by_lane.mT @ by_lane
    return grams
