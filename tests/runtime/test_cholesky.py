"""The quick inversion, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kiest.runtime.cholesky import invert_upper


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("last_eigenvalue", [2.0, -2.0])
def test_the_upper_triangle_becomes_that_of_the_inverse(dtype, last_eigenvalue):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 7, 7))
    basis, _ = np.linalg.qr(real if dtype == np.float64 else real + 1j * imaginary)
    whole = basis * np.r_[1:7, last_eigenvalue] @ basis.conj().T
    matrix = np.triu(whole).astype(dtype)
    invert_upper(matrix)
    assert_allclose(np.triu(matrix), np.triu(np.linalg.inv(whole)), atol=1e-5)
