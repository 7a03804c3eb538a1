"""The pieces from which an objective builds its Hessians, each of shape (16, size, size)."""

import numpy as np

from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Problem

# The sums over the rows of each group are formed in pieces of this many entries, which is 16 MB.
_CHUNK_ENTRIES = 2**21


def thin_weights(weights: Array, lump: Array) -> Array:
    """Replace the small ``weights``, (n_rows, 16), by a systematic sample of them, in place.

    In each lane the weights below ``lump`` add up along the rows. A row gets the weight ``lump`` if
    it takes that sum, rounded to whole lumps, up by one. The others get zero and can be skipped.
    """
    is_small = weights < lump
    lumps_so_far = np.rint(np.cumsum(weights * is_small / lump, axis=0))
    n_lumps = np.diff(lumps_so_far, axis=0, prepend=0)
    weights[is_small] = (n_lumps * lump)[is_small]
    return weights


def remove_offsets(grams: Array, problem: Problem, weights: Array) -> None:
    """Take from Σ weight · s sᵀ, in place, what an offset for each group of rows explains.

    That is Σ_g v_g v_gᵀ / (w_g + precision), where v_g = Σ weight · s and w_g = Σ weight over the
    rows of group g. The result is a Schur complement. ``weights`` has shape (n_rows, 16).
    """
    lookup = problem.lookup
    groups = problem.row_groups
    assert groups is not None
    for chunk in row_chunks(len(groups), WIDTH * lookup.size, _CHUNK_ENTRIES):
        sums = lookup.project_groups(weights, groups.bounds[chunk.start : chunk.stop + 1])
        offset_curvatures = sums[:, -1:] + groups.precision
        sums /= np.sqrt(np.maximum(offset_curvatures, 1e-300))
        by_lane = np.ascontiguousarray(sums.transpose(2, 0, 1))
        grams -= by_lane.mT @ by_lane


def centre_inputs(grams: Array, centre: Array) -> None:
    """Turn the sums of s sᵀ into those of (s - centre) (s - centre)ᵀ, in place."""
    grams[:, :-1] -= centre[:, None] * grams[:, -1:]
    grams[:, :, :-1] -= grams[:, :, -1:] * centre


def stiffen_collinear(hessians: Array, problem: Problem, curvature: Array, free: Array) -> None:
    """Add each lane's ``curvature`` along the directions in which the inputs are collinear.

    Without a ridge the loss is flat along them, and steps would drift. A lane is left alone unless
    all the collinear inputs are ``free`` in it, which has shape (16, size).
    """
    spectrum = problem.spectrum
    if len(spectrum.collinear):
        stiffness = curvature * free[:, spectrum.collinear].all(axis=1)
        projector = spectrum.null @ spectrum.null.T
        hessians[:, :-1, :-1] += stiffness[:, None, None] * projector


def decouple_fixed(hessians: Array, free: Array) -> None:
    """Give each parameter that is not ``free``, (16, size), the row and column of the identity."""
    if not free.all():
        diagonal = np.arange(free.shape[1])
        hessians *= free[:, :, None]
        hessians *= free[:, None, :]
        hessians[:, diagonal, diagonal] += 1 - free
