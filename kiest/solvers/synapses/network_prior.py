"""How common each feature, explanation and roughness is in one network.

One step of EM turns the expected number of each thing into a new prior. Every estimate is blended
with a default, which decides when there are only a few units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.runtime.lanes import WIDTH
from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.delays import make_delay_family, normalised
from kiest.solvers.synapses.roughness import N_CENTRAL, N_OVERALL, N_ROUGHNESSES
from kiest.solvers.synapses.shapes import (
    BACKWARD,
    BUMP,
    BUMP_WIDTHS,
    CENTRE,
    FORMS,
    FORWARD,
    HAS_PART,
    HOLE,
    N_EXPLANATIONS,
    N_POSITIVE,
    SIGNS,
    SPLIT,
    Library,
)

# How far apart two units are. Sorting faults and gap junctions need them to be close.
UNKNOWN_DISTANCE, SAME_PLACE, NEIGHBOURS, FAR_APART = range(4)
N_DISTANCES = 4

# A default counts as so many features, or as so many pairs.
_FEATURES_IN_A_DEFAULT = 4.0
_PAIRS_IN_A_DEFAULT = 10.0
# A lone peak must not teach the prior its own form and gain, so this many are not counted.
_LONE_SYNAPSES = 2.0

# Under plain EM, many doubtful effects would teach the prior to take misfit for synapses. So each
# counts towards the shapes and gains by its probability to this power.
DOUBT_EXPONENT = 1.2

# The default shares of pairs with a synapse count as a fraction of one synapse, so that they give
# way in a large network that has none.
_SYNAPSES_IN_A_SHARE = 0.3
_MAX_SHARE_STEPS = 500
_SHARE_TOLERANCE = 2e-3
# Among more ordered pairs than the first, a share may fall as far in one step as plain EM would
# take it in the second.
_MANY_PAIRS = 20_000
_LONGEST_STEP = 3.0
_CERTAIN = 50.0  # Log odds from which a synapse counts as one, whatever the share.
_MOST_OF_A_PART = 0.9  # Every part must stay optional.
# The default shares of pairs with the parts CENTRE, HOLE and SPLIT, at each distance.
_SHARES_BY_DISTANCE = np.array(
    [[0.03, 0.1, 0.01], [0.1, 0.5, 0.05], [0.05, 0.15, 0.01], [1e-3, 1e-3, 1e-5]]
)
# Those count as so many pairs. It takes many distant pairs to show that the positions are wrong.
_PAIRS_BY_DISTANCE = np.array([10, 10, 10, 1000])
_BURSTS_OF_A_SPLIT_CELL = 0.4  # The chance that its correlogram has a peak on a given side.

_DEFAULT_GAINS = np.array([1, 1, 1, 1, 1, 0.8, 0.6, 0.4, 0.3, 0.2, 0.1])
_GAIN_SPREADS = 0.4, 0.6, 0.9, 1.3, 2.0, 3.0  # Of a network's log gains, in steps of the list.
# A relay is usually weak. Its defaults count as so many relays.
_RELAY_GAIN_DECAY = 0.45
_RELAYS_IN_A_DEFAULT = 25.0

# The lag of a bump is the difference of two latencies, so it is likeliest at 0. These are the
# standard deviations of that lag. The bumps at 0, where no synapse can be, thus tell how many of
# the peaks at other lags are bumps too.
_BUMP_LAG_SPREADS = 0.5, 1.5, 4.0, 9.0, 18.0
_USUAL_LAG_IN_WIDTHS = 0.5  # By default, a bump further from 0 than this is rare.
_BUMP_GAIN_LEVELS = 0, 2, 4, 6, 8  # Places in the list of gains. A last class has the dips.
_DIP_GAINS = 1.0, 0.3  # Shared input makes only shallow dips. A deep one is inhibition, or a hole.
_DEFAULT_BUMP_GAINS = np.array([1, 1, 0.5, 0.2, 0.1, 0.5])

_DEFAULT_HOLES = np.outer([1, 1, 1, 1, 1, 0.5, 0.15, 0.05, 0.02], [1, 0.15, 0.15, 0.1, 0.1]).ravel()
_SHALLOWEST_SPLIT = 11  # From this gain on, a hole leaves at most 3 % of the spikes.

_DEFAULT_OVERALL = np.array([1, 1, 1, 1, 0.7, 0.4, 0.2])
# The default roughness near lag 0. Units on one electrode, which have a hole, are often ragged.
# Others never are, since ragged noise could pass for any narrow synapse.
_NEVER = 1e-30
_DEFAULT_CENTRAL = np.array([[1, 0.15, 0.05, 0], [1, 0.4, 0.3, 1]])


class Census(NamedTuple):
    """The expected number of each thing in a network.

    Attributes
    ----------
    features
        Of shape (n_shapes, 16). A delayed effect counts as ``DOUBT_EXPONENT`` says.
    explanations, roughnesses
        Pairs by their distance and explanation, and by their explanation and roughness.
    delayed
        The sum of the probabilities of the delayed effects, and the sum of their squares.
    """

    features: Array
    explanations: Array
    roughnesses: Array
    delayed: Array

    @property
    def confidence(self) -> float:
        """The mean probability of the delayed effects that are counted.

        Many doubtful ones say less about the delays and gains than as many certain ones would.
        """
        return float(self.delayed[1] / self.delayed[0]) if self.delayed[0] else 1.0


@dataclass(frozen=True)
class NetworkPrior:
    """The prior of one pair's explanation.

    Attributes
    ----------
    synapses, relays
        The probability that an ordered pair has each synaptic shape and gain, for either reason.
    bump_classes
        The share of bumps with each width, spread of lags, and level of gain.
    features
        The probability of each shape and gain within its part.
    log_explanations, log_roughnesses
        The log probability of each explanation at each distance, and of each roughness within it.
    """

    synapses: Array
    relays: Array
    bump_classes: Array
    features: Array
    log_explanations: Array
    log_roughnesses: Array

    @property
    def shares(self) -> Array:
        """The shares of ordered pairs with an excitatory synapse, and with an inhibitory one."""
        return np.array([self.synapses[:, sign].sum() for sign in SIGNS])


def default_prior(library: Library) -> NetworkPrior:
    """Return the prior of a network of which nothing is known."""
    nothing = Census(
        features=np.zeros((library.features.starts[-1], WIDTH)),
        explanations=np.zeros((N_DISTANCES, N_EXPLANATIONS)),
        roughnesses=np.zeros((N_EXPLANATIONS, N_ROUGHNESSES)),
        delayed=np.zeros(2),
    )
    return learn_prior(library, nothing, previous=None)


def learn_prior(library: Library, census: Census, previous: NetworkPrior | None) -> NetworkPrior:
    """Take one step of EM, from a census that was made under the ``previous`` prior."""
    counts = [census.features[part] for part in library.parts]
    delayed = counts[FORWARD] + counts[BACKWARD]
    if delayed.any():
        delayed *= census.delayed[0] / delayed.sum()
    direct = delayed
    if previous is not None:
        direct = (
            delayed
            * previous.synapses
            / (previous.synapses + previous.relays + np.finfo(float).tiny)
        )
    synapses, relays = _learn_delayed_effects(library, direct, delayed - direct, census, previous)
    bump_classes, bumps = _learn_bumps(library, counts[BUMP], previous)

    either = synapses + relays
    hole_shapes = _blended(counts[HOLE].sum(axis=1), _DEFAULT_HOLES)
    hole_depths = _blended(counts[HOLE].sum(axis=0), np.ones(WIDTH))
    splits = np.broadcast_to(np.arange(WIDTH) >= _SHALLOWEST_SPLIT, counts[SPLIT].shape)
    parts = (
        either,
        either,
        bumps,
        _learn_centres(library, counts[CENTRE]),
        np.outer(hole_shapes, hole_depths),
        splits,
    )
    return NetworkPrior(
        synapses=synapses,
        relays=relays,
        bump_classes=bump_classes,
        features=np.vstack([part / part.sum() for part in parts]).astype(np.float32),
        log_explanations=_learn_explanations(census.explanations, float(either.sum())),
        log_roughnesses=_learn_roughnesses(census.roughnesses),
    )


def with_settled_shares(log_odds: Array, shares: Array) -> tuple[Array, Array]:
    """Run EM on the two shares of synapses to its end. Return the odds under them, and the shares.

    ``log_odds`` has the odds of each sign on its last axis. In a large network with few synapses,
    the shares fall far more slowly than the rest of the prior settles. They may only fall here,
    since a rise would be the work of doubtful pairs.
    """
    odds_before = shares / (1 - shares.sum())
    factors = np.exp(np.minimum(log_odds.reshape(-1, 2), _CERTAIN)) / odds_before
    settled = shares
    for _ in range(_MAX_SHARE_STEPS):
        odds = factors * (settled / (1 - settled.sum()))
        n_synapses = (1 / (1 + odds[:, 0] + odds[:, 1])) @ odds
        previous = settled
        settled = np.minimum(_share(n_synapses, len(factors), _default_shares()), shares)
        if np.abs(settled / previous - 1).max() < _SHARE_TOLERANCE:
            break
    return log_odds + np.log(settled / (1 - settled.sum()) / odds_before), settled


def _default_shares() -> Array:
    return np.array([BELIEFS.excitatory_share, BELIEFS.inhibitory_share])


def _share(n_synapses: Array, n_ordered_pairs: float, default: Array | float) -> Array:
    share: Array = (n_synapses + _SYNAPSES_IN_A_SHARE) / (
        n_ordered_pairs + _SYNAPSES_IN_A_SHARE / default
    )
    return share


def _blended(counts: Array, default: Array, strength: float = _FEATURES_IN_A_DEFAULT) -> Array:
    """Return the shares of some counts, after adding a default that has a given total."""
    total: Array = counts + strength * default / default.sum()
    return total / float(total.sum())


def _without(counts: Array, number: float) -> Array:
    """Scale counts down so that their total is smaller by ``number``, or else zero."""
    return counts * max(0.0, 1 - number / max(float(counts.sum()), number))


def _learn_delayed_effects(
    library: Library, direct: Array, relayed: Array, census: Census, previous: NetworkPrior | None
) -> tuple[Array, Array]:
    """Return the priors of synapses and of relays. Delay, form and gain are independent in each."""
    family = make_delay_family(library.delays.min(), library.delays.max())
    n_ordered_pairs = 2 * census.explanations.sum()
    gains = library.features.gains[0]
    # The strongest effects are the surest to be direct, so they say most of the delays and forms.
    emphasis = np.minimum(np.where(gains > 0, np.log1p(np.abs(gains)), -gains), 2) ** 2
    default_forms = np.array([[form.if_excitatory, form.if_inhibitory] for form in FORMS]).T

    synapses = np.empty(direct.shape)
    relays = np.empty(direct.shape)
    first_steps = None
    for sign, default_share, default in zip(SIGNS, _default_shares(), default_forms, strict=True):
        everything = direct[:, sign] + relayed[:, sign]
        taught = _without(direct[:, sign], _LONE_SYNAPSES)
        by_delay = _emphasised(everything, emphasis[sign]) * census.confidence
        delays = family.learn(library.delays, by_delay, first_steps)
        by_form = _by_form(library, _emphasised(taught, emphasis[sign]))
        forms = _blended(by_form, default)
        if first_steps is None:
            first_steps = delays.direct

        share = float(_share(everything.sum(), n_ordered_pairs, default_share))
        if previous is not None and n_ordered_pairs > _MANY_PAIRS:
            before = float((previous.synapses + previous.relays)[:, sign].sum())
            share = _hastened(before, share, census.confidence)
        share = min(share, BELIEFS.most_connected / max(1 - delays.relay_share, 2 / 3))
        shapes = _shape_prior(library, family.grid, delays.direct, forms)
        by_gain = _learn_gains(taught.sum(axis=0) * census.confidence)
        synapses[:, sign] = share * (1 - delays.relay_share) * np.outer(shapes, by_gain)

        relay_counts = _by_form(library, relayed[:, sign].sum(axis=1))
        relay_forms = _blended(relay_counts, forms, _RELAYS_IN_A_DEFAULT)
        shapes = _shape_prior(library, family.grid, delays.relayed, relay_forms)
        weak_gains = _RELAY_GAIN_DECAY ** np.arange(len(by_gain))
        by_gain = _blended(relayed[:, sign].sum(axis=0), weak_gains, _RELAYS_IN_A_DEFAULT)
        relays[:, sign] = share * delays.relay_share * np.outer(shapes, by_gain)
    return synapses, relays


def _hastened(before: float, after: float, confidence: float) -> float:
    """Lengthen a step of EM that lowers a share.

    EM goes only the part ``confidence`` of the way to the best share. In a large network with few
    synapses, it would need hundreds of steps, and the delays would be learned from noise meanwhile.
    A rise is not lengthened, since it would be the work of doubtful pairs.
    """
    if after >= before:
        return after
    return float(before * (after / before) ** min(1 / confidence, _LONGEST_STEP))


def _emphasised(counts: Array, emphasis: Array) -> Array:
    """Sum counts over their gains with some weights, and keep their total."""
    weighted: Array = counts @ emphasis
    return weighted * float(counts.sum() / max(weighted.sum(), np.finfo(float).tiny))


def _by_form(library: Library, counts: Array) -> Array:
    return np.bincount(library.forms, counts, len(FORMS))


def _shape_prior(library: Library, grid: Array, density: Array, forms: Array) -> Array:
    """Return the probability of each synaptic shape, from a density of delays and one of forms."""
    by_delay = np.interp(library.delays, grid, density) * library.delay_steps + 1e-12
    within_form = by_delay / _by_form(library, by_delay)[library.forms]
    return normalised(within_form * forms[library.forms])


def _learn_gains(counts: Array) -> Array:
    """Return the posterior mean of a log-normal distribution of gains.

    With a free distribution, a crowd of invisibly weak synapses would grow to absorb any misfit.
    """
    places = np.arange(len(counts))
    middles = np.arange(0, 0.75 * len(counts), 1 / 3)
    distances = (places - middles[:, None, None]) / np.array(_GAIN_SPREADS)[:, None]
    family = normalised(np.exp(-0.5 * distances**2)).reshape(-1, len(counts))
    any_gain = normalised(_DEFAULT_GAINS[: len(counts)])
    family = (1 - BELIEFS.unusual_synapses) * family + BELIEFS.unusual_synapses * any_gain
    gains: Array = special.softmax(np.log(family) @ counts) @ family
    return gains


def _learn_bumps(
    library: Library, counts: Array, previous: NetworkPrior | None
) -> tuple[Array, Array]:
    """Return the share of each class of bumps, and the probability of each shape and gain."""
    spreads = np.array(_BUMP_LAG_SPREADS)
    has_width = library.bump_widths == np.arange(len(BUMP_WIDTHS))[:, None, None]
    shapes = normalised(has_width * np.exp(-0.5 * (library.bump_lags / spreads[:, None]) ** 2))
    places = np.arange(WIDTH)
    peaks = [
        np.exp(-0.5 * (places - level) ** 2) * (places < N_POSITIVE) for level in _BUMP_GAIN_LEVELS
    ]
    dips = np.zeros(WIDTH)
    dips[N_POSITIVE : N_POSITIVE + len(_DIP_GAINS)] = _DIP_GAINS
    gains = normalised(np.array([*peaks, dips]))

    def mixture(classes: Array) -> Array:
        by_shape: Array = (
            shapes.reshape(-1, len(counts)).T @ classes.reshape(-1, len(gains)) @ gains
        )
        return by_shape

    usual_lags = _USUAL_LAG_IN_WIDTHS * np.array(BUMP_WIDTHS)[:, None]
    default = np.minimum(1, usual_lags / spreads)[:, :, None] ** 3 * _DEFAULT_BUMP_GAINS
    taught = np.zeros(default.shape)
    if previous is not None:
        ratios = counts / (mixture(previous.bump_classes) + np.finfo(float).tiny)
        by_class = previous.bump_classes * (shapes @ ratios @ gains.T)
        # Once bumps of some width have been seen, they may have any spread of lags.
        for width, its_counts in enumerate(by_class):
            by_spread = _blended(its_counts.sum(axis=1), np.ones(len(spreads)))
            taught[width] = np.outer(by_spread, its_counts.sum(axis=0))
    classes = _blended(taught, default)
    return classes, mixture(classes)


def _learn_centres(library: Library, counts: Array) -> Array:
    """Return the probability of each shape and gain of duplicates and gap junctions."""
    is_duplicate = library.is_duplicate
    by_shape = _blended(counts.sum(axis=1), np.ones(len(counts)), _PAIRS_IN_A_DEFAULT)
    duplicates = _blended(counts[is_duplicate].sum(axis=0), np.ones(WIDTH), _PAIRS_IN_A_DEFAULT)
    gap_junctions = _blended(counts[~is_duplicate].sum(axis=0), np.ones(WIDTH), _PAIRS_IN_A_DEFAULT)
    centres: Array = by_shape[:, None] * np.where(is_duplicate[:, None], duplicates, gap_junctions)
    return centres


def _learn_explanations(counts: Array, delayed_share: float) -> Array:
    """Return the log prior of each explanation at each distance.

    The delayed effects and the bump are independent, except that the bursts of a split cell are
    likely to make peaks. The last three parts all need close units, so they tend to come together.
    """
    shares = np.empty((N_EXPLANATIONS, CENTRE))
    is_split = HAS_PART[:, SPLIT]
    shares[:, :BUMP] = np.where(is_split, _BURSTS_OF_A_SPLIT_CELL, delayed_share)[:, None]
    n_bumps = counts.sum(axis=0) @ HAS_PART[:, BUMP] + _PAIRS_IN_A_DEFAULT * BELIEFS.bump_share
    shares[:, BUMP] = n_bumps / (counts.sum() + _PAIRS_IN_A_DEFAULT)
    shares = np.minimum(shares, _MOST_OF_A_PART)
    independent = np.where(HAS_PART[:, :CENTRE], shares, 1 - shares).prod(axis=1)

    # The explanations come in runs that have the same choice of the last three parts.
    run = 2**CENTRE
    by_distance = _SHARES_BY_DISTANCE[:, None]
    default = np.where(HAS_PART[::run, CENTRE:], by_distance, 1 - by_distance).prod(axis=2)
    together = (
        counts.reshape(N_DISTANCES, -1, run).sum(axis=2) + _PAIRS_BY_DISTANCE[:, None] * default
    )
    log_prior: Array = np.log(independent * np.repeat(normalised(together), run, axis=1))
    log_prior[:, is_split & HAS_PART[:, HOLE]] = -np.inf  # A split cell has no second hole.
    return log_prior


def _learn_roughnesses(counts: Array) -> Array:
    """Return the log prior of each roughness, within each explanation."""
    counts = counts.reshape(N_EXPLANATIONS, N_OVERALL, N_CENTRAL)
    overall = _blended(counts.sum(axis=(0, 2)), _DEFAULT_OVERALL, _PAIRS_IN_A_DEFAULT)
    has_hole = HAS_PART[:, HOLE] | HAS_PART[:, SPLIT]
    log_prior = np.empty((N_EXPLANATIONS, N_ROUGHNESSES))
    for rows, default in zip((~has_hole, has_hole), _DEFAULT_CENTRAL, strict=True):
        central = _blended(counts[rows].sum(axis=(0, 1)), default, _PAIRS_IN_A_DEFAULT)
        central = np.where(default > 0, central, _NEVER)
        log_prior[rows] = np.log(np.outer(overall, central)).ravel()
    return log_prior
