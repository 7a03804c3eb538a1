import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from kiest import metrics
from tests.validation.test_rasters import FLAGS


@given(FLAGS)
def test_statistics_match_numpy(flags):
    spins, n = 2.0 * flags - 1, flags.shape[1]
    assert_allclose(metrics.magnetization(flags), spins.mean(axis=0), atol=1e-12)
    assert_allclose(metrics.covariance(flags), np.cov(spins.T, bias=True), atol=1e-12)
    delayed = np.cov(spins[1:].T, spins[:-1].T, bias=True)[:n, n:]
    assert_allclose(metrics.delayed_covariance(flags), delayed, atol=1e-12)
    counts = np.bincount(flags.sum(axis=1), minlength=n + 1)
    assert_allclose(metrics.activity_distribution(flags), counts / len(flags))


def test_errors_and_accuracy_by_hand():
    assert metrics.relative_error([3, 4], [3, 5]) == pytest.approx(0.2)
    masked = np.array([[np.nan, 1], [np.nan, 0]])
    for gaps in masked, np.isnan(masked):
        assert metrics.restoration_accuracy([[1, 1], [0, 0]], [[1, 1], [1, -1]], gaps) == 0.5
    with pytest.raises(ValueError, match="shape"):
        metrics.coupling_mse(np.eye(2), np.ones(2))


def test_edge_recovery_counts_ordered_pairs():
    true = [[9, 0, 0], [1, 0, 0], [0, -1, 0]]
    ends = {"source": list("acbabc"), "target": list("baccab")}
    table = pd.DataFrame(ends | {"significant": np.arange(6) < 2})
    found = metrics.edge_recovery(true, table)
    assert tuple(found) == pytest.approx((7 / 8, 5 / 6, 1 / 4, 1 / 2, 1 / 2))
    assert metrics.edge_recovery(np.flip(true), table, units="cba") == found
