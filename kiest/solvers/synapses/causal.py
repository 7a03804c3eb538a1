"""The causal model: each unit's chance of a spike, given only the past.

The log odds of a spike in a bin are

    η = b + Σ_w a_w N_w + Σ_w c_w log(1 + K_w) + g₊ E + g₋ I.

N_w counts the unit's own spikes in a window w of past lags, and K_w those of the whole population.
E and I are the summed effects of its excitatory and inhibitory synapses. Their shapes come from the
correlograms, so only the two gains g are fitted here. The field of a ±1 spin is η / 2.

Nearly all bins are silent, so the logistic regression uses case-control sampling. If a bin is drawn
with the density p₁ when it has a spike and p₀ when it has none, the log odds in the sample are
η + log(p₁ / p₀). With that offset, the sample estimates the same weights as all the bins would.
"""

from typing import NamedTuple

import numpy as np

from kiest.data.sorted_bins import coincidences, count_recent
from kiest.data.spike_bins import SpikeBins
from kiest.models.synaptic import SynapticTerms, window_edges
from kiest.runtime.randomness import internal_generator
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks

LONGEST_HISTORY = 0.064  # The seconds for which a unit's own spikes act on it.
# The edges of the windows, in seconds. They widen with the lag, as the effects grow smoother.
_HISTORY_WINDOWS = 0, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032, LONGEST_HISTORY
_POPULATION_WINDOWS = 0, 0.0015, 0.004, 0.012, 0.048
_N_GAINS = 2  # The last two weights are g₊ and g₋.

# Up to here a table with an entry for each bin is small, and far quicker than a search.
_MOST_BINS_FOR_EACH_SPIKE = 4
_MOST_SPIKES = 2500  # This bounds the time that one unit's regression takes.
# With m controls for each case, the efficiency is about m / (m + 1), so more would add little.
_CONTROLS_FOR_EACH_SPIKE = 3
_EXTRA_CONTROLS = 500  # These cover the windows even if the unit hardly fires.
# Half of the controls are drawn uniformly. That would seldom hit the short windows after a spike,
# so these shares are drawn from the unit's first windows, all its windows, and the population's.
_SHARE_IN_EARLY_HISTORY = 0.05
_SHARE_IN_HISTORY = 0.15
_SHARE_IN_POPULATION = 0.3
_N_EARLY_WINDOWS = 2  # These hold the refractory period.

# The precisions of the Gaussian priors. The intercept is almost free. A window without any spike
# needs a prior to keep its weight finite. The gains stay near 1, where the correlograms put them.
_INTERCEPT_PRECISION = 0.01
_WINDOW_PRECISION = 0.3
_GAIN_PRECISION = 10.0
_LEAST_COUNT = 0.5  # This keeps the log odds finite for a unit that never fires, or always does.

_MAX_ITERATIONS = 100
_LONGEST_STEP = 3  # Newton's method overshoots where the logistic function is flat.
_TOLERANCE = 0.1  # A full step that meets this gains under 0.05 nats, far less than the noise.
_LARGEST_LOG_ODDS = 40  # This keeps the odds and their squares within single precision.


class _Problem(NamedTuple):
    """What the regressions of all the units share.

    Attributes
    ----------
    spikes, population_train
        The spikes, and the sorted bins of all of them together.
    n_before
        The number of spikes before each bin. It is empty if most bins are.
    history_edges, population_edges
        The edges of the windows, in bins.
    ends, log_gains
        Each synapse's source and target, and its effect on the log of the rate at each lag.
    """

    spikes: SpikeBins
    population_train: Array
    n_before: Array
    history_edges: Array
    population_edges: Array
    ends: Array
    log_gains: Array


class _Sample(NamedTuple):
    """The cases and controls of one unit.

    Attributes
    ----------
    bins, fired
        The sorted bins, and 1 for each that has a spike. A control may be drawn more than once.
    case_density
        p₁, the share of the unit's spikes that were drawn.
    control_densities
        The draws for each bin: uniform ones, then those for each recent spike in the early history,
        the whole history, and the population.
    """

    bins: Array
    fired: Array
    case_density: float
    control_densities: Array


def fit_causal(
    spikes: SpikeBins, coef: Array, ends: Array, log_gains: Array, n_jobs: int | None, verbose: bool
) -> SynapticTerms:
    """Fit every unit, given the ``ends`` and ``log_gains`` of the synapses.

    ``coef`` is a summary of those synapses, which is stored as it is.
    """
    history_edges = window_edges(_HISTORY_WINDOWS, spikes.width)
    population_edges = window_edges(_POPULATION_WINDOWS, spikes.width)
    population_train = np.concatenate(spikes.trains)
    population_train.sort()
    n_before = np.empty(0, np.int64)
    if spikes.spans.max() < _MOST_BINS_FOR_EACH_SPIKE * len(population_train):
        n_before = np.r_[0, np.bincount(population_train).cumsum()]
    problem = _Problem(
        spikes, population_train, n_before, history_edges, population_edges, ends, log_gains
    )
    blocks = map_tasks(_fit_block, problem, spin_blocks(spikes.n_units), n_jobs, verbose)
    weights = np.vstack([block_weights for block_weights, _ in blocks])
    fullest = np.max([block_fullest for _, block_fullest in blocks], axis=0)
    intercept, history, population, gains = np.hsplit(weights, [1, len(history_edges), -_N_GAINS])

    # A unit's own history is stored as a curve from the unit to itself, which is 0 at lag 0.
    units = np.arange(spikes.n_units)
    history_by_lag = np.repeat(history, np.diff(history_edges), axis=1)
    history_curves = np.c_[np.zeros(spikes.n_units), history_by_lag]
    targets = ends[:, 1]
    is_inhibitory = log_gains.sum(axis=1) < 0
    synapse_curves = log_gains * gains[targets, is_inhibitory.astype(int), None]
    curves = _stack_padded(history_curves, synapse_curves)
    return SynapticTerms(
        coef[None],
        intercept[:, 0] / 2,
        ends=np.r_[np.c_[units, units], ends],
        curves=(curves / 2).astype(np.float32),
        population=population / 2,
        windows=population_edges,
        fullest=fullest,
    )


def _stack_padded(*blocks: Array) -> Array:
    """Stack blocks of curves, with zeros after the end of the shorter ones."""
    n_lags = max(block.shape[1] for block in blocks)
    return np.vstack([np.pad(block, ((0, 0), (0, n_lags - block.shape[1]))) for block in blocks])


def _fit_block(problem: _Problem, block: slice) -> tuple[Array, Array]:
    """Return the weights of some units, and the largest K_w that any of them was fitted to."""
    fits = [_fit_unit(problem, unit) for unit in range(block.start, block.stop)]
    weights = np.array([unit_weights for unit_weights, _ in fits])
    fullest = np.max([unit_fullest for _, unit_fullest in fits], axis=0)
    return weights, fullest


def _fit_unit(problem: _Problem, unit: int) -> tuple[Array, Array]:
    """Return one unit's weights, in the order b, a, c, g₊, g₋, and the largest K_w that it saw."""
    train = problem.spikes.trains[unit]
    sample = _draw_sample(problem, unit)
    history = count_recent(train, sample.bins, problem.history_edges)
    population = _count_population(problem, sample.bins)
    constant = np.ones(len(sample.bins))
    synaptic = _synaptic_inputs(problem, unit, sample.bins)
    log_population = np.log1p(population, dtype=np.float32)
    # Single precision is ample for a step, and takes half the time.
    inputs = np.vstack([constant, history, log_population, synaptic], dtype=np.float32)

    # A control could have been drawn uniformly, or after any one of the recent spikes. So p₀ is the
    # sum, over the ways of drawing, of the density times the number of such spikes.
    n_ways_to_draw = [
        constant,
        history[:_N_EARLY_WINDOWS].sum(axis=0),
        history.sum(axis=0),
        population[:-1].sum(axis=0),
    ]
    control_density = sample.control_densities @ np.array(n_ways_to_draw)
    offset = np.log(sample.case_density / control_density)

    n_silent_bins = (problem.spikes.lengths - 1).sum() - len(train)
    prior_mean = np.zeros(len(inputs))
    prior_mean[0] = np.log(max(len(train), _LEAST_COUNT) / max(n_silent_bins, _LEAST_COUNT))
    prior_mean[-_N_GAINS:] = 1
    weights = _regress(inputs, sample.fired, offset, prior_mean)
    return weights, population.max(axis=1, initial=0).astype(float)


def _count_population(problem: _Problem, bins: Array) -> Array:
    """Return K_w before each bin."""
    if not len(problem.n_before):
        return count_recent(problem.population_train, bins, problem.population_edges)
    places = problem.n_before.take(bins - problem.population_edges[:, None], mode="clip")
    counts: Array = places[:-1] - places[1:]
    return counts


def _synaptic_inputs(problem: _Problem, unit: int, bins: Array) -> Array:
    """Return E and I in some bins."""
    inputs = np.zeros((_N_GAINS, len(bins)))
    excitation, inhibition = inputs
    sources, targets = problem.ends.T
    for synapse in np.flatnonzero(targets == unit):
        curve = problem.log_gains[synapse]
        total = excitation if curve.sum() >= 0 else inhibition
        train = problem.spikes.trains[sources[synapse]]
        in_bins, in_train = coincidences(bins, train, 1 - len(curve), 0)
        total += np.bincount(in_bins, curve[bins[in_bins] - train[in_train]], len(bins))
    return inputs


def _draw_sample(problem: _Problem, unit: int) -> _Sample:
    """Draw some of a unit's spikes as cases, and some of its silent bins as controls."""
    rng = internal_generator(unit)
    train = problem.spikes.trains[unit]
    n_cases = min(len(train), _MOST_SPIKES)
    n_controls = _CONTROLS_FOR_EACH_SPIKE * n_cases + _EXTRA_CONTROLS

    early_edges = problem.history_edges[: _N_EARLY_WINDOWS + 1]
    # The population's last window is so long that the uniform draws cover it.
    population_reach = problem.population_edges[-2]
    draws = [
        _draw_uniformly(problem.spikes, n_controls // 2, rng),
        _draw_after(train, early_edges[-1], int(_SHARE_IN_EARLY_HISTORY * n_controls), rng),
        _draw_after(train, problem.history_edges[-1], int(_SHARE_IN_HISTORY * n_controls), rng),
        _draw_after(
            problem.population_train, population_reach, int(_SHARE_IN_POPULATION * n_controls), rng
        ),
    ]
    controls = np.concatenate([bins for bins, _ in draws])
    controls.sort()
    controls = np.delete(controls, coincidences(controls, train, 0, 0)[0])
    cases = np.sort(rng.choice(train, n_cases, replace=False))

    bins = np.r_[controls, cases]
    fired = np.repeat([0, 1], [len(controls), len(cases)])
    order = np.argsort(bins, kind="stable")
    # This leaves out the first bin of each trial, and any draw that fell after a trial's end.
    kept = order[problem.spikes.is_predicted(bins[order])]
    return _Sample(
        bins=bins[kept],
        fired=fired[kept],
        case_density=max(n_cases, 1) / max(len(train), 1),
        control_densities=np.array([density for _, density in draws]),
    )


def _draw_uniformly(
    spikes: SpikeBins, n_draws: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return bins from anywhere in the trials, and the expected draws of each bin."""
    stops = np.cumsum(spikes.lengths)  # As if there were no gaps between the trials.
    indices = rng.integers(stops[-1], size=n_draws)
    trials = np.searchsorted(stops, indices, side="right")
    bins = indices - stops[trials] + spikes.spans[trials, 1]
    return bins, n_draws / stops[-1]


def _draw_after(
    train: Array, reach: int, n_draws: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return bins up to ``reach`` after a spike, and the expected draws of each spike and lag."""
    if len(train) == 0 or reach == 0:
        return train[:0], 0.0
    spike_bins = train[rng.integers(len(train), size=n_draws)]
    lags = rng.integers(reach, size=n_draws) + 1
    return spike_bins + lags, n_draws / (len(train) * reach)


def _regress(inputs: Array, fired: Array, offset: Array, prior_mean: Array) -> Array:
    """Return the most probable weights w of a logistic regression, by Newton's method.

    With p = expit(wᵀX + offset), and a prior of mean m and diagonal precision Λ,

        loss = (w - m)ᵀ Λ (w - m) / 2 - Σ log P(y),
        score = X (y - p) - Λ (w - m),
        Hessian = X diag(p (1 - p)) Xᵀ + Λ.
    """
    precision = np.full(len(prior_mean), _WINDOW_PRECISION)
    precision[0] = _INTERCEPT_PRECISION
    precision[-_N_GAINS:] = _GAIN_PRECISION
    weights = prior_mean.copy()
    step = np.zeros(len(weights))
    lowest_loss = np.inf
    offset = offset.astype(np.float32)
    signs = (2 * fired - 1).astype(np.float32)
    for _ in range(_MAX_ITERATIONS):
        log_odds_of_outcome = signs * (weights.astype(np.float32) @ inputs + offset)
        odds_against = np.exp(-log_odds_of_outcome.clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
        proba_against = odds_against / (1 + odds_against)
        log_likelihood = -np.log(1 + odds_against).sum(dtype=float)
        penalty_gradient = precision * (weights - prior_mean)
        loss = penalty_gradient @ (weights - prior_mean) / 2 - log_likelihood
        if loss > lowest_loss:  # The last step went too far, so half of it is taken back.
            step /= 2
            weights -= step
            continue
        lowest_loss = loss

        score = inputs @ (signs * proba_against) - penalty_gradient
        scaled = inputs * np.sqrt(proba_against / (1 + odds_against))
        hessian = scaled @ scaled.T + np.diag(precision)
        step = np.linalg.solve(hessian, score)
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        weights += step
        if score @ step < _TOLERANCE:
            break
    return weights
