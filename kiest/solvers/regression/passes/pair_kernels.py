"""The passes over pairs of binary inputs, which give Gram matrices and quadratic forms.

They take the rows as tokens of the sparse path (see ``kernels``), and work with x = (s + 1) / 2, so
that only pairs of active inputs count. The constant 1 is the last of the ``size`` inputs. A
``triangle`` is a symmetric matrix for each lane, with entry (j, k ≤ j) in row j (j + 1) / 2 + k.
``columns`` is a workspace of ``size`` unsigned integers.
"""

import numpy as np

from kiest.runtime.helpers import inlined
from kiest.runtime.jit import kernel
from kiest.runtime.lanes import cast, load, store
from kiest.runtime.types import Array


@inlined
def _list_active(starts: Array, tokens: Array, row: int, columns: Array) -> int:
    """Write a row's active columns and then the constant's to ``columns``, and count them."""
    first = np.uint64(starts[row])
    n_active: int = starts[row + 1] - starts[row]
    for k in range(np.uint64(n_active)):
        columns[k] = tokens[first + k] >> 1
    columns[n_active] = len(columns) - 1
    return n_active + 1


@kernel
def add_pairs(
    starts: Array, tokens: Array, weights: Array, columns: Array, triangle: Array
) -> None:
    """Add Σ weight · x xᵀ to ``triangle``, for ``weights`` of shape (n_rows, 16)."""
    for row in range(len(weights)):
        weight = load(weights, row)
        n_active = _list_active(starts, tokens, row, columns)
        for a in range(np.uint64(n_active)):
            line_start = (columns[a] * (columns[a] + np.uint64(1))) >> np.uint64(1)
            for b in range(a + np.uint64(1)):
                entry = line_start + columns[b]
                store(triangle, entry, load(triangle, entry) + weight)


@kernel
def sum_pairs(starts: Array, tokens: Array, triangle: Array, columns: Array, sums: Array) -> None:
    """Write each row's Σ_{k ≤ j} triangle_jk x_j x_k to ``sums``, of shape (n_rows, 16)."""
    for row in range(len(sums)):
        total = cast(sums, 0)
        n_active = _list_active(starts, tokens, row, columns)
        for a in range(np.uint64(n_active)):
            line_start = (columns[a] * (columns[a] + np.uint64(1))) >> np.uint64(1)
            line_total = cast(sums, 0)
            for b in range(a + np.uint64(1)):
                line_total += load(triangle, line_start + columns[b])
            total += line_total
        store(sums, row, total)


@kernel
def signed_gram(triangle: Array, grams: Array) -> None:
    """Turn the Σ weight · x xᵀ of ``add_pairs`` into ``grams``, of shape (16, size, size).

    Σ weight · s_j s_k = Σ weight · (4 x_j x_k - 2 x_k + 1 - 2 x_j)
    """
    size = grams.shape[1]
    constant_line = size * (size - 1) // 2  # This line of the triangle holds Σ weight · x_j.
    for j in range(size):
        for lane in range(len(grams)):
            total_weight = triangle[constant_line + size - 1, lane]
            without_k = total_weight - 2 * triangle[constant_line + j, lane]
            for k in range(j + 1):
                both_active = triangle[j * (j + 1) // 2 + k, lane]
                with_k = 4 * both_active - 2 * triangle[constant_line + k, lane]
                grams[lane, j, k] = grams[lane, k, j] = with_k + without_k
