"""Compiled helpers, which take named tuples by their address."""

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_array_equal

from kiest.runtime.helpers import helper, inlined
from kiest.runtime.jit import kernel


class Inner(NamedTuple):
    cube: np.ndarray
    flags: np.ndarray


class Outer(NamedTuple):
    matrix: np.ndarray
    inner: Inner
    result: np.ndarray


@inlined
def entry(inner, k):
    return inner.cube[1, 0, k] * inner.flags[k]


@helper
def combine(outer, scale):
    for k in range(len(outer.result)):
        outer.result[k] = scale * outer.matrix[k, 1] + entry(outer.inner, k)


@kernel
def run(outer):
    combine(outer, 3)


def test_a_helper_finds_every_array_of_nested_tuples():
    rng = np.random.default_rng(0)
    inner = Inner(rng.integers(99, size=(2, 3, 7), dtype=np.uint8), rng.random(7) < 0.5)
    outer = Outer(rng.integers(99, size=(4, 7)).T, inner, np.zeros(7, np.float32))
    run(outer)
    assert_array_equal(outer.result, 3 * outer.matrix[:, 1] + inner.cube[1, 0] * inner.flags)
