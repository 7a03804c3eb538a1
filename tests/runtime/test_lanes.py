"""The vectorised elementary functions against NumPy's."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from kiest.runtime.lane_math import exp, log, log1p
from kiest.runtime.lanes import lane_zeros, load, store


@numba.njit(fastmath={"reassoc", "contract", "nsz"})
def apply_functions(x, out):
    """Map x from (0, 1] to the domains of exp, log1p and log, and write their values to out."""
    for row in range(len(x)):
        store(out[0], row, exp(load(x, row) * -39))
        store(out[1], row, log1p(load(x, row) * 1.5 - 0.5))
        store(out[2], row, log(load(x, row)))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-6), (np.float64, 1e-13)])
def test_elementary_functions_match_numpy(dtype, tolerance):
    x = lane_zeros(100, dtype)
    x[:] = np.geomspace(1e-9, 1, x.size).reshape(x.shape)
    out = np.empty((3, *x.shape), dtype)
    apply_functions(x, out)
    exact = x.astype(float)
    assert_allclose(out[0], np.exp(-39 * exact), rtol=tolerance)
    assert_allclose(out[1], np.log1p(1.5 * exact - 0.5), rtol=tolerance, atol=tolerance / 10)
    assert_allclose(out[2], np.log(exact), rtol=tolerance, atol=tolerance / 10)
