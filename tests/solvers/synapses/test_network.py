"""What is learned from all the pairs together, against planted truths and fresh searches."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import log_softmax, logsumexp, softmax

from kiest.solvers.synapses import delays
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.cell_types import IMPOSSIBLE, with_dale
from kiest.solvers.synapses.likelihoods import Likelihoods
from kiest.solvers.synapses.network import Assumptions, fit_backgrounds, infer
from kiest.solvers.synapses.network_prior import (
    N_DISTANCES,
    UNKNOWN_DISTANCE,
    Census,
    default_prior,
    learn_prior,
)
from kiest.solvers.synapses.pairs import Autocorrelograms, Pairs
from kiest.solvers.synapses.search import weigh
from kiest.solvers.synapses.shapes import FORWARD, HAS_PART
from tests.solvers.synapses.test_correlograms import listed
from tests.solvers.synapses.test_features import LIBRARY, MAX_DELAY, SHORTEST_DELAY, SYNAPSE

SHARES = np.array([0.2, 0.1])
NO_DATA = np.log(SHARES / 0.7)


def test_dales_law_lends_a_source_its_sign():
    shares = np.array([0.05, 0.05])
    log_odds = np.full((6, 6, 2), np.log(0.05 / 0.9))
    log_odds[1:4, 0, 0] = log_odds[:3, 5, 1] = 20
    odds, excitatory = with_dale(log_odds, shares, np.zeros(6))
    assert excitatory[0] > 0.99 > 0.01 > excitatory[5]
    assert excitatory[2] == pytest.approx(0.65, abs=0.05)
    assert odds[4, 0, 0] > log_odds[4, 0, 0] > odds[4, 0, 1] + 2
    assert odds[4, 5, 1] > log_odds[4, 5, 1] > odds[4, 5, 0] + 2


def test_dales_law_keeps_the_prior_on_average_and_no_synapse_votes_for_itself():
    log_odds = np.tile(NO_DATA - np.log(1.5), (40, 40, 1))
    shares = softmax(np.r_[0, log_odds[0, 0]])[1:]
    odds, excitatory = with_dale(log_odds, shares, np.zeros(40))
    assert_allclose(excitatory, 0.7)
    assert_allclose(odds, log_odds, atol=0.1)
    log_odds[1, 0, 1] += 20
    assert_allclose(
        with_dale(log_odds, shares, np.zeros(40))[0][1, 0] - odds[1, 0], [0, 20], atol=0.1
    )


def test_a_known_type_rules_out_the_other_sign_whatever_the_data_say():
    log_odds = np.tile(NO_DATA, (3, 3, 1))
    log_odds[:, 0, 1] = log_odds[:, 1, 0] = 20
    odds, excitatory = with_dale(log_odds, SHARES, np.array([1, -1, 0]))
    assert_allclose(excitatory[:2], [1, 0], atol=1e-9)
    assert (odds[:, 0, 1] == IMPOSSIBLE).all()
    assert (odds[:, 1, 0] == IMPOSSIBLE).all()
    assert odds[2, 0, 0] > NO_DATA[0]


def synapses_learned_from(n_synapses):
    """Return the prior of the shapes and gains, after seeing some synapses that are all alike."""
    default = default_prior(LIBRARY)
    features = np.zeros(default.features.shape)
    features[SYNAPSE, 3] = n_synapses
    explanations = np.zeros((N_DISTANCES, len(HAS_PART)))
    explanations[UNKNOWN_DISTANCE, 0] = 100
    certain = np.full(2, float(n_synapses))
    census = Census(features, explanations, np.zeros(default.log_roughnesses.shape), certain)
    return learn_prior(LIBRARY, census, default).synapses


def test_synapses_teach_the_prior_their_form_and_gain():
    def by_form_and_gain(synapses):
        excitatory = synapses[:, LIBRARY.features.gains[0] > 0]
        by_form = np.eye(LIBRARY.forms.max() + 1)[LIBRARY.forms].T @ excitatory
        return by_form / by_form.sum()

    first = by_form_and_gain(synapses_learned_from(0))
    planted = LIBRARY.forms[SYNAPSE], 3
    assert by_form_and_gain(synapses_learned_from(10))[planted] > 10 * first[planted]


def test_a_second_mode_at_twice_the_delay_is_learned_as_relays():
    family = delays.make_delay_family(SHORTEST_DELAY, 12.0)
    relay_delay = 2 * 3 + BELIEFS.relay_latency
    direct = delays.normalised(stats.norm.pdf(family.grid, 3, 0.4))
    relayed = delays.normalised(stats.norm.pdf(family.grid, relay_delay, 0.75))
    learned = family.learn(family.grid, 240 * direct + 60 * relayed)
    assert learned.relay_share == pytest.approx(0.2, abs=0.06)
    assert family.grid[learned.direct.argmax()] == pytest.approx(3, abs=0.3)
    assert family.grid[learned.relayed.argmax()] == pytest.approx(relay_delay, abs=0.3)


def test_a_broad_flat_density_is_not_learned_as_relays():
    family = delays.make_delay_family(SHORTEST_DELAY, 12.0)
    flat = delays.normalised((family.grid >= 1) & (family.grid <= 9))
    learned = family.learn(family.grid, 300 * flat)
    assert learned.relay_share < 0.03
    assert np.abs(learned.direct - flat).sum() < 0.25


def test_the_delay_of_a_relay_is_the_sum_of_its_steps():
    grid = np.arange(160) * delays._STEP
    last = delays.normalised(stats.norm.pdf(grid, 2, 0.4))
    earlier = delays.normalised(stats.norm.pdf(grid, 5, 0.6))
    variance = 0.4**2 + 0.6**2 + delays._RELAY_JITTER**2
    expected = stats.norm.pdf(grid, 2 + 5 + BELIEFS.relay_latency, np.sqrt(variance))
    found = delays._relayed(delays._spectrum(last[None]), delays._spectrum(earlier), len(grid))
    assert_allclose(found[0], expected / expected.sum(), atol=1e-5)


@pytest.mark.parametrize("changed", ["features", "log_explanations", "log_roughnesses"])
def test_reweighting_to_a_new_prior_agrees_with_a_fresh_search(changed):
    rng = np.random.default_rng(0)
    n_lags = len(LIBRARY.lags)
    gains = np.linspace(0, 0.8, 40)[:, None]
    background = 60 * np.exp(0.1 * np.cos(LIBRARY.lags / 8))
    counts = rng.poisson(background * (1 + gains * LIBRARY.features.shapes[SYNAPSE]))
    distances = np.full(len(counts), UNKNOWN_DISTANCE)
    units = np.tile([0, 1], (len(counts), 1))
    pairs = Pairs(units, counts, np.zeros(counts.shape), distances, np.zeros(len(counts)))
    own = Autocorrelograms(np.zeros((2, 2 * n_lags - 1)), np.full(2, 10_000))

    old = default_prior(LIBRARY)
    features = old.features.copy()
    features[LIBRARY.parts[FORWARD]] *= 0.2
    features[SYNAPSE, 1:3] += 0.4
    log_explanations = log_softmax(old.log_explanations + 2 * HAS_PART[:, FORWARD], axis=1)
    tilt = np.outer(HAS_PART[:, FORWARD], np.linspace(0, 8, old.log_roughnesses.shape[1]))
    changes = {
        "features": features,
        "log_explanations": log_explanations,
        "log_roughnesses": log_softmax(old.log_roughnesses + tilt, axis=1),
    }
    new = replace(old, **{changed: changes[changed]})

    def searched_proba(prior):
        log_joint = weigh(pairs, own, LIBRARY, prior).log_likelihoods + prior.log_roughnesses
        log_joint = logsumexp(log_joint, axis=2) + prior.log_explanations[distances]
        return softmax(log_joint, axis=1) @ HAS_PART[:, FORWARD]

    likelihoods = Likelihoods(pairs, weigh(pairs, own, LIBRARY, old), LIBRARY, old)
    reweighted = np.exp(likelihoods.log_posterior(new)) @ HAS_PART[:, FORWARD]
    fresh = searched_proba(new)
    error = np.abs(reweighted - fresh).mean()
    change = np.abs(searched_proba(old) - fresh).mean()
    # The two searches fit different features and roughnesses, so they cannot agree exactly.
    assert change > 0.05
    assert error < 0.4 * change


def inferred(spikes):
    positions = np.full((spikes.n_units, 2), np.nan)
    assumptions = Assumptions(SHORTEST_DELAY / 1000, MAX_DELAY, positions, np.zeros(spikes.n_units))
    return infer(spikes, assumptions, None, False)


def chain(seed, n_steps=400_000, passed=0.3):
    """Unit 0 excites 1, and 1 excites 2, with the same shape; all fire at 20 Hz besides."""
    rng = np.random.default_rng(seed)
    shape = LIBRARY.features.shapes[SYNAPSE, LIBRARY.reach :]
    raster = rng.random((n_steps, 3)) < 0.02
    for unit in 1, 2:
        drive = np.convolve(raster[:, unit - 1], passed * shape / shape.sum())[:n_steps]
        raster[:, unit] |= rng.random(n_steps) < drive
    return listed(raster)


@pytest.fixture(scope="module")
def found():
    return inferred(chain(0))


def test_a_chain_leaves_no_edge_between_its_ends(found):
    assert (found.log_odds > 0).tolist() == np.eye(3, k=-1, dtype=bool).tolist()
    assert_allclose(np.diag(found.transmission, -1), 0.3, rtol=0.15)


def test_the_fitted_curves_explain_a_correlogram(found):
    counts, background, whole = fit_backgrounds(
        found, chain(0), MAX_DELAY, np.array([0]), np.array([1])
    )
    assert_allclose(background, counts[0, :20].mean(), rtol=0.1)
    assert ((counts - whole) ** 2 / whole).mean() < 1.5


def test_a_silent_pair_is_left_at_the_prior():
    raster = np.random.default_rng(0).random((50_000, 4)) < [0.02, 0.02, 0.02, 0]
    found = inferred(listed(raster))
    assert found.log_odds[0, 3] == pytest.approx(found.log_prior, abs=0.03)


def test_a_hole_is_part_of_the_background_that_is_drawn(found):
    raster = np.random.default_rng(0).random((400_000, 3)) < 0.02
    raster[np.convolve(raster[:, 0], np.ones(3), "same") > 0, 2] = False
    counts, background, _ = fit_backgrounds(
        found, listed(raster), MAX_DELAY, np.array([0]), np.array([2])
    )
    assert background[0, LIBRARY.reach] < 0.1 * np.median(counts)
