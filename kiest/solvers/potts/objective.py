"""The penalised multinomial loss of one block of units, with its derivatives."""

from collections.abc import Iterator
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.types import Array
from kiest.runtime.workers import stop_if_interrupted
from kiest.solvers.potts.kernels import softmax_pass
from kiest.solvers.regression.hessians import decouple_fixed
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.shared_curvature import SharedCurvature
from kiest.solvers.regression.passes import kernels, losses
from kiest.solvers.regression.passes.lookup import Lookup
from kiest.solvers.regression.problem import Problem

# Steps divide by the curvatures, which vanish for a field that a unit lacks or that saturates.
_MIN_CURVATURE = 1e-10
# The fields of this many rows stay in the cache from one step of a pass to the next.
_CHUNK_ROWS = 4096


@cache
def contrasts(n_states: int) -> Array:
    """Return Helmert's Q, of shape (n_states, n_states - 1).

    Column k sets state k + 1 against those before it. So a unit with fewer states uses the first
    columns of the same matrix.
    """
    matrix = np.zeros((n_states, n_states - 1))
    for k in range(n_states - 1):
        matrix[: k + 1, k] = -1
        matrix[k + 1, k] = k + 1
    normalised: Array = matrix / np.linalg.norm(matrix, axis=0)
    return normalised


class PottsObjective(Objective):
    """Minus the multinomial log-likelihood, plus the ridge penalty.

    Attributes
    ----------
    field_curvatures : (16, n_fields, n_fields)
        Σ n Qᵀ (diag p - p pᵀ) Q at the last evaluation: the Hessian of the intercepts.
    """

    def __init__(
        self, problem: Problem, block: slice, ridge: float, dtype: DTypeLike | None = None
    ) -> None:
        super().__init__(problem, block, ridge, dtype)
        self.n_fields = problem.size // self.lookup.size
        self.contrasts = contrasts(self.n_fields + 1)
        self.field_curvatures = np.tile(np.eye(self.n_fields), (WIDTH, 1, 1))
        self.input_curvatures = np.zeros(self.free.shape)  # Only quick ratios would need these.
        offsets = problem.offsets[:, :, block]  # type: ignore[attr-defined]
        self.subject_offsets = np.pad(offsets, [(0, 0), (0, 0), (0, WIDTH - offsets.shape[2])])
        self.subject_of_row: Array = problem.subject_of_row  # type: ignore[attr-defined]

    def with_lanes(self, lanes: Array) -> Self:
        other = super().with_lanes(lanes)
        other.subject_offsets = self.subject_offsets[:, :, lanes]
        return other

    def evaluate(self, parameters: Array, measure_curvature: bool = False) -> tuple[Array, Array]:
        lookup = self.lookup
        n_states = self.n_fields + 1
        loss = lane_zeros(1)
        products = lane_zeros(n_states**2)
        gradient = np.zeros((self.n_fields, lookup.size, WIDTH))
        tables = lane_zeros(self.n_fields * lookup.table_size).reshape(self.n_fields, -1, WIDTH)
        for rows, slopes, _ in self._passes(parameters, loss, products, keeps_probas=False):
            bounds = np.array([0, rows.stop - rows.start])
            starts = lookup.starts[rows.start :]
            for k, field_slopes in enumerate(slopes):
                sums = gradient[k : k + 1]
                kernels.project(
                    starts, lookup.tokens, lookup.width, field_slopes, bounds, tables[k], sums
                )
        self._keep_curvatures(products)

        couplings = self._by_field(parameters)[:, :-1]
        gradient[:, :-1] += self.ridge * couplings
        penalty = self.ridge / 2 * (couplings**2).sum(axis=(0, 1))
        return loss[0] + penalty, gradient.reshape(-1, WIDTH) * self.free

    def precondition(self, gradient: Array) -> Array:
        """Invert the Hessians that hold if all rows have the same curvature.

        Along each eigenvector of ``field_curvatures``, that is the problem of a single field.
        """
        values, vectors = np.linalg.eigh(self.field_curvatures)
        rotated = np.einsum("lkm,kjl->mjl", vectors, self._by_field(gradient))
        free = self._by_field(self.free)[0]  # The other fields of a unit have the same inputs.
        steps = [
            SharedCurvature(
                self.problem, np.maximum(curvature, _MIN_CURVATURE), self.ridge, None
            ).solve(np.ascontiguousarray(part), free)
            for curvature, part in zip(values.T, rotated, strict=True)
        ]
        step: Array = np.einsum("lkm,mjl->kjl", vectors, steps).reshape(-1, WIDTH) * self.free
        return np.ascontiguousarray(step)

    def hessians(self, parameters: Array, may_sample: bool = False) -> Array:
        """Return Σ n Qᵀ (diag p - p pᵀ) Q ⊗ s sᵀ + ridge, for each lane."""
        n_states = self.n_fields + 1
        passes = self._passes(parameters, lane_zeros(1), lane_zeros(n_states**2), keeps_probas=True)
        probas = np.concatenate([chunk for _, _, chunk in passes], axis=1)
        q = self.contrasts.astype(self.dtype)
        means = np.tensordot(q.T, probas, 1)
        weights = self.problem.design.weights.astype(self.dtype)[:, None]

        size = self.lookup.size
        blocks = np.empty((WIDTH, self.n_fields, size, self.n_fields, size))
        for k, m in zip(*np.tril_indices(self.n_fields), strict=True):
            stop_if_interrupted()
            curvatures = weights * (
                np.tensordot(q[:, k] * q[:, m], probas, 1) - means[k] * means[m]
            )
            gram = self.lookup.grams((rows, curvatures[rows]) for rows in self.lookup.chunks())
            if k == m:
                gram[:, :-1, :-1] += self.ridge * np.eye(size - 1)
                gram[:, :-1, :-1] += gram[:, -1:, -1:] * self._redundant_directions()
            blocks[:, k, :, m] = blocks[:, m, :, k] = gram
        hessians = blocks.reshape(WIDTH, self.problem.size, -1)
        decouple_fixed(hessians, self.free.T)
        return hessians

    def ratio_inflation(self, optimum: Array, covariances: Array) -> Array:
        """Return how much larger than χ² each lane's likelihood ratios are by chance.

        A fit with few steps for each parameter follows the noise, and a further source gains more
        than χ² allows. Each row has residuals r and their covariance W, both in the fields. For its
        inputs s, the fitted fields have the covariance V = sᵀ ``covariances`` s. A source that is
        unconnected has a gradient whose variance is in proportion to R, and meets the curvature A:

            R = Σ r rᵀ
            A = Σ (W - W V W)
            inflation = trace(A⁻¹ R) / n_fields

        On long data, both tend to Σ W, and the inflation to 1.
        """
        n_states = self.n_fields + 1
        size = self.lookup.size
        # A parameter for a state that some unit lacks is fixed, and so has no variance.
        is_free = self.free.T
        of_free = covariances * is_free[:, :, None] * is_free[:, None, :]
        blocks = of_free.reshape(WIDTH, self.n_fields, size, self.n_fields, size)
        all_counts = self.counts.first.reshape(n_states, -1, WIDTH)
        q = self.contrasts
        scatter = np.zeros((WIDTH, self.n_fields, self.n_fields))
        curvature = np.zeros(scatter.shape)
        passes = self._passes(optimum, lane_zeros(1), lane_zeros(n_states**2), keeps_probas=True)
        for rows, _, probas in passes:
            lookup = Lookup(self.lookup.rows[rows])
            variances = np.empty((WIDTH, len(lookup.rows), self.n_fields, self.n_fields))
            for k, m in zip(*np.tril_indices(self.n_fields), strict=True):
                symmetric = (blocks[:, k, :, m] + blocks[:, m, :, k]) / 2
                variances[..., k, m] = variances[..., m, k] = lookup.quadratic_forms(symmetric).T
            for lane in range(self.n_lanes):
                p = probas[:, :, lane].T.astype(float)
                counts = all_counts[:, rows, lane].T.astype(float)
                # Each row has a residual for each outcome that it could have.
                residuals = q - (p @ q)[:, None]
                w = residuals.mT @ (p[:, :, None] * residuals)
                counted = counts[:, :, None] * residuals
                scatter[lane] += np.tensordot(counted, residuals, ((0, 1), (0, 1)))
                curvature[lane] += np.tensordot(counts.sum(axis=1), w - w @ variances[lane] @ w, 1)

        has_field = self._by_field(self.free)[:, -1].T
        decouple_fixed(curvature, has_field)
        traces = np.einsum("lkm,lmk->l", np.linalg.pinv(curvature, hermitian=True), scatter)
        inflation: Array = np.maximum(traces / np.maximum(has_field.sum(axis=1), 1), 1)
        return inflation

    def hessian_cost(self) -> float:
        # There is a Gram matrix for each pair of fields, where a pass has work for each field.
        return super().hessian_cost() * self.n_fields

    def n_parameters(self) -> Array:
        is_free = self._by_field(self.free)
        n_redundant = np.einsum("j,kjl->l", np.diag(self._redundant_directions()), is_free[:, :-1])
        counts: Array = is_free.sum(axis=(0, 1)) - np.rint(n_redundant)
        return counts

    def has_even_curvature(self, parameters: Array) -> bool:
        """Never count on it, since a rare state has a curvature far below that of the others."""
        return False

    def _redundant_directions(self) -> Array:
        """Return the projector on the changes that add a constant over one source's states.

        The intercept takes up such a change, so the Hessian is given some curvature along them.
        """
        varies = np.diag(self.problem.covariance) > 0
        sources = np.where(varies, np.arange(len(varies)) * self.problem.n_spins // len(varies), -1)
        same_source = (sources[:, None] == sources) & varies
        projector: Array = same_source / np.maximum(same_source.sum(axis=0), 1)
        return projector

    def _by_field(self, values: Array) -> Array:
        return values.reshape(self.n_fields, -1, WIDTH)

    def _passes(
        self, parameters: Array, loss: Array, products: Array, keeps_probas: bool
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield chunks of rows with their slopes, (n_fields, n_rows, 16), and any probabilities."""
        lookup = self.lookup
        n_states = self.n_fields + 1
        tables = [lane_zeros(lookup.table_size, self.dtype) for _ in range(self.n_fields)]
        bases = [lane_zeros(1, self.dtype) for _ in range(self.n_fields)]
        for part, table, base in zip(self._by_field(parameters), tables, bases, strict=True):
            kernels.fill_table(part, lookup.width, table, base)

        counts = self.counts
        for start in range(0, len(lookup.rows), _CHUNK_ROWS):
            stop_if_interrupted()
            rows = slice(start, min(start + _CHUNK_ROWS, len(lookup.rows)))
            n_rows = rows.stop - start
            fields = lane_zeros(self.n_fields * n_rows, self.dtype)
            for part, table, base in zip(self._by_field(fields), tables, bases, strict=True):
                kernels.write_fields(lookup.starts[start:], lookup.tokens, table, base, part)
            if self.subject_offsets.size:
                self._by_field(fields)[:] += self.subject_offsets[:, self.subject_of_row[rows]]
            probas = lane_zeros(n_states * n_rows * keeps_probas, self.dtype)
            softmax_pass(
                fields,
                self.contrasts.astype(self.dtype),
                counts.second,
                counts.first,
                start,
                counts.loss == losses.REFLECTION,
                loss,
                products,
                probas,
            )
            yield (
                rows,
                self._by_field(fields),
                probas.reshape(n_states, n_rows * keeps_probas, WIDTH),
            )

    def _keep_curvatures(self, products: Array) -> None:
        """Set the curvatures from Σ n p_a p_b. Since Σ_b p_b = 1, its rows add up to Σ n p_a."""
        n_states = self.n_fields + 1
        if self.counts.loss == losses.REFLECTION:  # Least squares has a curvature of 1 in each row.
            total = self.problem.design.weights.sum()
            self.field_curvatures = np.tile(total * np.eye(self.n_fields), (WIDTH, 1, 1))
            return
        between = np.tril(products.T.reshape(WIDTH, n_states, n_states), -1)
        between = between + between.mT
        covariances = between.sum(axis=2)[:, :, None] * np.eye(n_states) - between
        curvatures = self.contrasts.T @ covariances @ self.contrasts
        # A field that a unit lacks is set apart from those that it has.
        decouple_fixed(curvatures, self._by_field(self.free)[:, -1].T)
        self.field_curvatures = curvatures
        self.curvature = np.maximum(np.einsum("lkk->l", curvatures), _MIN_CURVATURE)
