"""Reading arrays into ``Trials``, and the errors for input that cannot be read."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import kiest
from kiest.models.design import Design
from kiest.validation.rasters import read_trials

FLAGS = arrays(bool, array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=35))
NOISE = np.random.default_rng(0).integers(0, 2, (400, 3))
STEPS = np.arange(400)


@given(FLAGS)
def test_packing_and_merging_lose_nothing(flags):
    trials = read_trials(flags)
    design = Design.of_transitions(trials)
    assert_array_equal(trials.states.flags(), flags)
    assert_array_equal(design.rows.flags()[design.ids], flags[:-1])
    assert len(design.rows) == len(np.unique(flags[:-1], axis=0))
    assert_array_equal(trials.states.cross(trials.states), flags.T.astype(int) @ flags)


@pytest.mark.parametrize("rate", [0.01, 0.3])
def test_weighted_products_of_wide_matrices(rate):
    rng = np.random.default_rng(0)
    left, right = rng.random((2, 200, 300)) < rate
    weights = rng.random(200)
    product = read_trials(left).states.cross(read_trials(right).states, weights)
    assert_allclose(product, left.T * weights @ right)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=6))
def test_no_transition_crosses_a_trial(lengths):
    # Each trial is constant and differs from the last, so any flip would cross a boundary.
    trials = read_trials([np.full((length, 2), k % 2) for k, length in enumerate(lengths)])
    assert trials.rows.n_transitions == sum(lengths) - len(lengths)
    assert not trials.flips().counts().any()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, "-1 at row 7, column 1"),
        (0.5, "0.5 at row 7, column 1"),
        (np.inf, "inf at row 7, column 1"),
        ("on", "'on' at row 7, column 1"),
        (np.nan, "row 7, column 1.*MissingDataEM"),
        (pd.NA, "row 7, column 1.*MissingDataEM"),
    ],
)
def test_a_bad_entry_is_located(value, message):
    spins = NOISE.astype(object)
    spins[7, 1] = value
    with pytest.raises(ValueError, match=message):
        read_trials(spins)


def test_masked_and_nullable_entries_are_gaps():
    gaps = np.random.default_rng(1).random(NOISE.shape) < 0.2
    for spins in np.ma.array(NOISE, mask=gaps), pd.DataFrame(NOISE, dtype="Int8").mask(gaps):
        assert_array_equal(read_trials(spins, allow_missing=True).missing.flags(), gaps)


def test_numbered_columns_are_names_too():
    frame = pd.DataFrame(NOISE, columns=[10, 20, 30])
    with pytest.raises(ValueError, match="same order"):
        kiest.MaximumLikelihood().fit(frame).score(frame[[30, 20, 10]])


@pytest.mark.parametrize(
    "index", [STEPS, STEPS / 50, pd.to_datetime(STEPS, unit="s"), np.sign(STEPS // 105)]
)
def test_a_jump_in_the_index_starts_a_trial(index):
    frame = pd.DataFrame(NOISE, index).iloc[np.r_[:100, 110:400]]
    expected = kiest.MaximumLikelihood().fit([NOISE[:100], NOISE[110:]])
    assert_array_equal(kiest.MaximumLikelihood().fit(frame).coef_, expected.coef_)


def test_a_memory_map_is_read(tmp_path):
    np.save(tmp_path / "spins.npy", NOISE)
    assert_array_equal(read_trials(np.load(tmp_path / "spins.npy", "r")).states.flags(), NOISE)


def test_swapped_axes_are_noticed():
    with pytest.warns(UserWarning, match="swapped|constant") as caught:
        kiest.NaiveMeanField().fit(NOISE.T)
    assert "swapped" in str(caught[0].message)


@pytest.mark.parametrize("shape", [(3, 20_001), (10**12, 1000)])
def test_impossible_sizes_are_refused_by_shape(shape):
    with pytest.raises(ValueError, match=rf"\({shape[0]}, {shape[1]}\)"):
        kiest.MaximumLikelihood().fit(np.broadcast_to(np.int8(1), shape))


def test_sparse_input_is_never_made_dense_whole(monkeypatch):
    spins = sparse.random_array((20_000, 100), density=0.01, rng=0, format="csr") > 0
    original_toarray = type(spins).toarray
    chunk_lengths = []

    def recording_toarray(chunk):
        chunk_lengths.append(chunk.shape[0])
        return original_toarray(chunk)

    monkeypatch.setattr(type(spins), "toarray", recording_toarray)
    assert_allclose(read_trials(spins).states.counts(), spins.sum(axis=0))
    assert max(chunk_lengths) < 5000


def test_update_times_as_a_mask_as_lists_and_as_labels():
    mask = np.vstack([NOISE[1:] != NOISE[:-1], [False] * 3])
    lists = [np.flatnonzero(column) for column in mask.T]
    assert_array_equal(read_trials(NOISE, lists).updates.flags(), mask)
    assert read_trials(NOISE, np.arange(400)).updates is None
    with pytest.raises(ValueError, match="shifted by one row"):
        read_trials(NOISE, np.roll(mask, 1, axis=0))
    with pytest.raises(ValueError, match="shaped like spins"):
        read_trials(NOISE, mask[:-1])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (kiest.MaximumLikelihood(n_lags=200), "n_lags=200 on 1000 units"),
        (kiest.MaximumLikelihood(n_lags=200, n_basis=100), "a smaller n_basis"),
        (kiest.MaximumLikelihood(n_lags=4, l1_ratio=1), "The lasso on 4000 inputs"),
        (kiest.MovingWindow(kiest.MaximumLikelihood(n_lags=200), window=500), "n_lags=200"),
        (kiest.BayesianIsing(), "The posterior of 1000 spins"),
        (kiest.MissingDataEM(), "EM on data of shape"),
    ],
)
def test_work_that_cannot_fit_is_refused_before_an_entry_is_read(model, cause, monkeypatch):
    monkeypatch.setattr("kiest.runtime.memory.memory_left", lambda: 1.4 * 2**30)
    # Reading any entry would raise a different error, since 0.5 is not a spin.
    unreadable = np.broadcast_to(0.5, (100_000, 1000))
    with pytest.raises(ValueError, match=f"{cause}.* GB|GB.*{cause}"):
        model.fit(unreadable)
