"""The search among the explanations of each correlogram.

An explanation E is a set of parts. Under the roughness r of its background, its evidence is

    P(counts | E, r) ≈ L(E, r) Π_part Ω_part,

where L is Laplace's approximation with each part held at its likeliest shape and gain. The Occam
factor Ω allows for that choice: with the likelihood ratios Λ of the shapes s and gains g,

    Ω = Σ_sg P(s, g) Λ(s, g) / Λ(likeliest).

The posterior is then P(E | counts) ∝ P(E) Σ_r P(r | E) P(counts | E, r).

The search starts from no feature at all. Expanding an explanation tabulates Λ for every feature
that could be added to it. A part with weak evidence keeps the estimate Σ P Λ of its table. For a
strong one, L is fitted under each roughness that matters, and the table supplies only Ω. The search
goes on until every explanation near the best has been expanded, and so has the best one without
each of its parts. A flat correlogram thus costs one expansion.
"""

from typing import NamedTuple

import numpy as np

from kiest.runtime.helpers import helper
from kiest.runtime.jit import kernel
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.types import Array
from kiest.solvers.synapses.feature_kernels import (
    BY_GAIN,
    CORRECTION,
    ECHO_MEANS,
    ECHO_SPREAD,
    FIRST_ECHO,
    LOG_GAIN,
    N_ROWS,
    N_SCORES,
    SLOPE,
    Projection,
    choose_feature,
    project_columns,
    score_on_fixed_rate,
    score_shapes,
    set_echoes,
    set_feature,
)
from kiest.solvers.synapses.poisson_kernels import (
    Regression,
    add_scaled,
    copy,
    fill,
    fit_rate,
    place_of_largest,
    total_of,
)
from kiest.solvers.synapses.roughness import N_CENTRAL, N_OVERALL, N_ROUGHNESSES, Roughnesses
from kiest.solvers.synapses.shapes import (
    BACKWARD,
    FORWARD,
    HOLE,
    N_EXPLANATIONS,
    N_PARTS,
    Features,
)

# All of these are in nats, and trade time for accuracy.
_EXPANDED_WITHIN = 2.5  # An explanation this near the best is expanded.
_FITTED_WITHIN = 7.0  # A feature is fitted if it might bring an explanation this near the best.
_ROUGHNESS_WITHIN = 1.5  # The neighbours of a roughness this near the best are tried.
_WEAK = 1.0  # Below this log Bayes factor, a table is accurate enough.
_STRONG = 15.0  # Above this one, the feature has drawn the background towards itself.
_TABLE_ERROR = 0.3  # The share by which a table may understate a strong log Bayes factor.
_CLEARLY_BETTER = 2.0  # An explanation that improves by this much is expanded again.
_OUT_OF_THE_QUESTION = -50.0  # A roughness with a lower log prior is not fitted.
_MAX_EXPANSIONS = 24
_MAX_CHOICES = 4

_ESTIMATED, _FITTED, _EXPANDED = range(3)
_CANDIDATE = N_EXPLANATIONS  # The extra row of the state, in which a new fit is tried.
_TRIAL_RATE, _PARENT_RATE, _BACKGROUND, _LOG_GAIN, _N_CURVES = range(5)  # Rows of ``State.curves``.


class Pair(NamedTuple):
    """What is fixed while one correlogram is explained.

    Attributes
    ----------
    offset, columns
        The design without any feature.
    first, second
        The two units' autocorrelograms above their baselines, for each spike.
    hole_evidence
        For each shape of the last two parts, a log Bayes factor that the likelihood does not see.
    is_allowed
        For each direction: whether a peak may count as evidence, and whether a trough may.
    feature_prior, log_explanation_prior, log_roughness_prior
        The probability of each shape and gain within its part, and the log probability of each
        explanation, and of each roughness within an explanation.
    """

    offset: Array
    columns: Array
    first: Array
    second: Array
    hole_evidence: Array
    is_allowed: Array
    feature_prior: Array
    log_explanation_prior: Array
    log_roughness_prior: Array


class State(NamedTuple):
    """The best fit so far of each explanation, with one more row for a candidate.

    Attributes
    ----------
    status, log_posterior, roughness, log_rate
        How far it has been worked out, its unnormalised log probability, and its best fit.
    evidence
        Its log marginal likelihood under each roughness that was tried, or else -inf.
    rows, log_occam
        For each part, the rows of its feature, and log Ω.
    was_reached
        Whether it has been fitted as the best one less a part.
    scores, table, curvatures
        Workspace for the shapes.
    curves, factors
        Workspace for curves over the lags, and for each part's log Bayes factor.
    """

    status: Array
    log_posterior: Array
    roughness: Array
    log_rate: Array
    evidence: Array
    rows: Array
    log_occam: Array
    was_reached: Array
    scores: Array
    table: Array
    curvatures: Array
    curves: Array
    factors: Array


class Findings(NamedTuple):
    """For each part of one pair, what the best explanation that has it says.

    Attributes
    ----------
    log_posterior
        The unnormalised log probability of that explanation.
    scores
        The scores of the part's shapes there.
    log_gains, log_rates
        For the two directions: the fitted h, and the log of the whole rate with it.
    """

    log_posterior: Array
    scores: Array
    log_gains: Array
    log_rates: Array


class Search(NamedTuple):
    """All that the search of one pair reads and writes."""

    regression: Regression
    projection: Projection
    features: Features
    roughnesses: Roughnesses
    pair: Pair
    state: State
    findings: Findings


def make_state(n_lags: int, n_shapes: int) -> State:
    """Return an empty workspace."""
    n_rows = N_EXPLANATIONS + 1
    return State(
        status=np.zeros(n_rows, np.int64),
        log_posterior=np.zeros(n_rows),
        roughness=np.zeros(n_rows, np.int64),
        log_rate=np.zeros((n_rows, n_lags)),
        evidence=np.zeros((n_rows, N_ROUGHNESSES)),
        rows=np.zeros((n_rows, N_PARTS, N_ROWS, n_lags)),
        log_occam=np.zeros((n_rows, N_PARTS)),
        scores=np.zeros((n_shapes, N_SCORES), np.float32),
        table=lane_zeros(n_shapes, np.float32),
        curvatures=lane_zeros(n_shapes, np.float32),
        was_reached=np.zeros(n_rows, bool),
        curves=np.zeros((_N_CURVES, n_lags)),
        factors=np.zeros(N_PARTS),
    )


@helper
def _add_feature(scale: float, part: int, rows: Array, log_rate: Array) -> None:
    """Add a multiple of a feature, with its echoes at their mean size, to a log rate."""
    add_scaled(scale, rows[LOG_GAIN], log_rate)
    for echo in range(2):
        add_scaled(scale * ECHO_MEANS[part, echo] / ECHO_SPREAD, rows[FIRST_ECHO + echo], log_rate)


@helper
def _set_design(regression: Regression, pair: Pair, explanation: int, rows: Array) -> int:
    """Write the offset and the columns of an explanation, and return the number of columns."""
    copy(pair.offset, regression.offset)
    n_columns = len(pair.columns)
    for column in range(n_columns):
        copy(pair.columns[column], regression.columns[column])
    for part in range(N_PARTS):
        if explanation >> part & 1:
            _add_feature(1.0, part, rows[part], regression.offset)
            for row in range(BY_GAIN, N_ROWS):
                copy(rows[part, row], regression.columns[n_columns])
                n_columns += 1
    return n_columns


@helper
def _copy_fit(state: State, explanation: int, source: int, target: int) -> None:
    """Copy a row of the state, with the features of the parts in ``explanation``."""
    state.log_posterior[target] = state.log_posterior[source]
    state.roughness[target] = state.roughness[source]
    copy(state.log_rate[source], state.log_rate[target])
    copy(state.evidence[source], state.evidence[target])
    for part in range(N_PARTS):
        state.log_occam[target, part] = 0
        if explanation >> part & 1:
            state.log_occam[target, part] = state.log_occam[source, part]
            for row in range(N_ROWS):
                copy(state.rows[source, part, row], state.rows[target, part, row])


@helper
def _fit_candidate(search: Search, explanation: int) -> None:
    """Fit the candidate, climbing from its roughness to the best. Keep it if it is better."""
    pair = search.pair
    state = search.state
    n_columns = _set_design(search.regression, pair, explanation, state.rows[_CANDIDATE])
    log_prior = pair.log_roughness_prior[explanation]
    evidence = state.evidence[_CANDIDATE]
    fill(-np.inf, evidence)
    log_occam = total_of(state.log_occam[_CANDIDATE])
    log_rate = state.curves[_TRIAL_RATE]
    roughness = state.roughness[_CANDIDATE]
    tried = 0  # This has a bit for each roughness.
    for each in range(N_ROUGHNESSES):
        tried |= (log_prior[each] < _OUT_OF_THE_QUESTION) << each
    while roughness % N_CENTRAL and tried >> roughness & 1:  # It was ragged, and has lost its hole.
        roughness -= 1
    top = -np.inf
    while roughness >= 0:
        copy(state.log_rate[_CANDIDATE], log_rate)
        evidence[roughness] = log_occam + fit_rate(
            search.regression, n_columns, search.roughnesses, roughness, log_rate
        )
        if evidence[roughness] + log_prior[roughness] > top:
            top = evidence[roughness] + log_prior[roughness]
            state.roughness[_CANDIDATE] = roughness
            copy(log_rate, state.log_rate[_CANDIDATE])
        tried |= 1 << roughness
        roughness = _next_roughness(evidence, log_prior, top, tried)
    if top == -np.inf:
        state.log_posterior[_CANDIDATE] = top
        return

    total = 0.0
    for roughness in range(N_ROUGHNESSES):
        total += np.exp(evidence[roughness] + log_prior[roughness] - top)
    log_posterior = top + np.log(total) + pair.log_explanation_prior[explanation]
    state.log_posterior[_CANDIDATE] = log_posterior
    improvement = log_posterior - state.log_posterior[explanation]
    is_first_fit = state.status[explanation] == _ESTIMATED and np.isfinite(log_posterior)
    if not (is_first_fit or improvement > 0):
        return
    if is_first_fit or improvement > _CLEARLY_BETTER:
        state.status[explanation] = _FITTED
    _copy_fit(state, explanation, _CANDIDATE, explanation)


@helper
def _next_roughness(evidence: Array, log_prior: Array, top: float, tried: int) -> int:
    """Return a roughness that has not been tried and lies beside a good one, or else -1."""
    for roughness in range(N_ROUGHNESSES):
        if evidence[roughness] + log_prior[roughness] < top - _ROUGHNESS_WITHIN:
            continue
        overall, central = divmod(roughness, N_CENTRAL)
        for step in -1, 1:
            if 0 <= overall + step < N_OVERALL and not tried >> (roughness + step * N_CENTRAL) & 1:
                return roughness + step * N_CENTRAL
            if 0 <= central + step < N_CENTRAL and not tried >> (roughness + step) & 1:
                return roughness + step
    return -1


@helper
def _best_explanation(state: State, least_status: int, most_status: int) -> int:
    """Return the likeliest explanation whose status lies in a range, or -1 if there is none."""
    best = -1
    for explanation in range(N_EXPLANATIONS):
        is_in_range = least_status <= state.status[explanation] <= most_status
        if is_in_range and (
            best < 0 or state.log_posterior[explanation] > state.log_posterior[best]
        ):
            best = explanation
    return best


@helper
def _record(
    findings: Findings,
    features: Features,
    part: int,
    log_posterior: float,
    scores: Array,
    log_gain: Array,
    log_rate: Array,
) -> None:
    """Keep what is known of a part, if this is the best explanation so far that has it."""
    if log_posterior <= findings.log_posterior[part]:
        return
    findings.log_posterior[part] = log_posterior
    for shape in range(features.starts[part], features.starts[part + 1]):
        for column in range(N_SCORES):
            findings.scores[shape, column] = scores[shape, column]
    if part <= BACKWARD:
        copy(log_gain, findings.log_gains[part])
        copy(log_rate, findings.log_rates[part])


@helper
def _adjust_scores(pair: Pair, features: Features, part: int, scores: Array) -> None:
    """Add to the scores of a part's shapes what is known of the pair from elsewhere."""
    for shape in range(features.starts[part], features.starts[part + 1]):
        if part >= HOLE:
            scores[shape, CORRECTION] += pair.hole_evidence[shape - features.starts[HOLE]]
        elif part <= BACKWARD and not pair.is_allowed[part, int(scores[shape, SLOPE] < 0)]:
            scores[shape, SLOPE] = scores[shape, CORRECTION] = 0


@helper
def _fit_with_part(
    search: Search, parent: int, part: int, roughness: int, parent_rate: Array
) -> None:
    """Add to an explanation the feature that ``state.scores`` favour, and fit it exactly.

    The rate is log λ = background + h, and the scores were taken against a background that had to
    fit the feature's counts too. So for a strong feature two steps alternate, until they agree:

        (shape, gain) = the likeliest against the background,
        background = log λ - h, from a fit with that shape and gain.
    """
    features = search.features
    pair = search.pair
    state = search.state
    explanation = parent | 1 << part
    rows = state.rows[_CANDIDATE, part]
    log_rate = state.log_rate[_CANDIDATE]
    background = state.curves[_BACKGROUND]
    log_gain = state.curves[_LOG_GAIN]
    copy(parent_rate, background)
    _copy_fit(state, parent, parent, _CANDIDATE)
    state.roughness[_CANDIDATE] = roughness

    previous = -1
    for attempt in range(_MAX_CHOICES):
        log_bayes_factor, log_occam, shape, gain = choose_feature(
            state.scores, features, part, pair.feature_prior, state.table, state.curvatures
        )
        if part >= HOLE:
            log_occam += pair.hole_evidence[shape - features.starts[HOLE]]
        state.log_occam[_CANDIDATE, part] = log_occam
        set_feature(features, shape, gain, rows)
        set_echoes(part, background, pair.first, pair.second, rows)
        copy(background, log_rate)
        _add_feature(1.0, part, rows, log_rate)
        is_settled = shape * WIDTH + gain == previous or attempt == _MAX_CHOICES - 1
        if is_settled or log_bayes_factor < _STRONG:
            break
        previous = shape * WIDTH + gain
        if not _fit_log_gain(search, explanation, part, log_gain):
            return
        copy(log_rate, background)
        add_scaled(-1.0, log_gain, background)
        score_on_fixed_rate(
            search.regression, background, features, part, state.scores, state.table
        )
        _adjust_scores(pair, features, part, state.scores)

    _fit_candidate(search, explanation)
    log_posterior = state.log_posterior[_CANDIDATE]
    if log_posterior > search.findings.log_posterior[part]:
        _fit_log_gain(search, explanation, part, log_gain)
        _record(search.findings, features, part, log_posterior, state.scores, log_gain, log_rate)


@helper
def _fit_log_gain(search: Search, explanation: int, part: int, log_gain: Array) -> bool:
    """Fit the candidate under its roughness, and write a part's fitted h. Tell if it converged."""
    pair = search.pair
    state = search.state
    rows = state.rows[_CANDIDATE]
    n_columns = _set_design(search.regression, pair, explanation, rows)
    roughness = state.roughness[_CANDIDATE]
    evidence = fit_rate(
        search.regression, n_columns, search.roughnesses, roughness, state.log_rate[_CANDIDATE]
    )
    first_column = len(pair.columns)
    for earlier in range(part):
        first_column += (explanation >> earlier & 1) * (N_ROWS - 1)
    copy(rows[part, LOG_GAIN], log_gain)
    for row in range(BY_GAIN, FIRST_ECHO):
        add_scaled(
            search.regression.coefficients[first_column + row - BY_GAIN], rows[part, row], log_gain
        )
    return bool(evidence > -np.inf)


@helper
def _estimate_weak_parts(pair: Pair, state: State, parent: int, weak: int, factors: Array) -> None:
    """Multiply the Bayes factors of weak parts into each explanation that adds some of them."""
    subset = weak
    while subset:
        explanation = parent | subset
        log_factor = 0.0
        for part in range(N_PARTS):
            log_factor += factors[part] if subset >> part & 1 else 0.0
        log_odds = pair.log_explanation_prior[explanation] - pair.log_explanation_prior[parent]
        log_posterior = state.log_posterior[parent] + log_factor + log_odds
        is_estimate = state.status[explanation] == _ESTIMATED
        if is_estimate and log_posterior > state.log_posterior[explanation]:
            state.log_posterior[explanation] = log_posterior
            for roughness in range(N_ROUGHNESSES):
                state.evidence[explanation, roughness] = (
                    state.evidence[parent, roughness] + log_factor
                )
        subset = (subset - 1) & weak


@helper
def _expand(search: Search, parent: int) -> None:
    """Try to add each missing part to an explanation.

    A rough background may have swallowed the very feature that is sought. So the shapes are also
    scored under a somewhat smoother background, and under the one that is usual in the network.
    """
    features = search.features
    pair = search.pair
    state = search.state
    state.status[parent] = _EXPANDED
    overall, central = divmod(state.roughness[parent], N_CENTRAL)
    usual_overall, usual_central = divmod(place_of_largest(pair.log_roughness_prior[0]), N_CENTRAL)
    smoothest = min(overall, usual_overall) * N_CENTRAL + min(central, usual_central)
    smoother = max(smoothest, (overall - 1) * N_CENTRAL + min(central, usual_central))
    weak = 0
    factors = state.factors
    log_rate = state.curves[_PARENT_RATE]
    previous = -1
    for roughness in state.roughness[parent], smoother, smoothest:
        if roughness == previous:
            continue
        is_own_roughness = previous < 0
        previous = roughness
        copy(state.log_rate[parent], log_rate)
        n_columns = _set_design(search.regression, pair, parent, state.rows[parent])
        base = fit_rate(search.regression, n_columns, search.roughnesses, roughness, log_rate)
        base += total_of(state.log_occam[parent]) + pair.log_roughness_prior[parent, roughness]
        if is_own_roughness:
            base = state.log_posterior[parent] - pair.log_explanation_prior[parent]
        if base == -np.inf:
            continue
        n_rows = project_columns(search.regression, n_columns, log_rate, search.projection)
        for part in range(N_PARTS):
            if not parent >> part & 1:
                score_shapes(search.projection, n_rows, features, part, state.scores, state.table)
                _adjust_scores(pair, features, part, state.scores)

        for part in range(N_PARTS):
            explanation = parent | 1 << part
            if explanation == parent or pair.log_explanation_prior[explanation] == -np.inf:
                continue
            log_factor, _, shape, gain = choose_feature(
                state.scores, features, part, pair.feature_prior, state.table, state.curvatures
            )
            estimate = base + log_factor + pair.log_explanation_prior[explanation]
            best = _best_explanation(state, _FITTED, _EXPANDED)
            needed = max(
                state.log_posterior[best] - _FITTED_WITHIN,
                state.log_posterior[explanation] - _CLEARLY_BETTER,
            )
            if log_factor >= _WEAK and estimate + _TABLE_ERROR * log_factor >= needed:
                _fit_with_part(search, parent, part, roughness, log_rate)
            elif is_own_roughness:
                factors[part] = log_factor
                if log_factor < _WEAK:
                    weak |= 1 << part
                else:  # Stronger parts may all explain the same counts, so they are not combined.
                    _estimate_weak_parts(pair, state, parent, 1 << part, factors)
                rows = state.rows[_CANDIDATE, part]
                set_feature(features, shape, gain, rows)
                with_it = state.curves[_TRIAL_RATE]
                copy(log_rate, with_it)
                add_scaled(1.0, rows[LOG_GAIN], with_it)
                _record(
                    search.findings, features, part, estimate, state.scores, rows[LOG_GAIN], with_it
                )
    _estimate_weak_parts(pair, state, parent, weak, factors)


@helper
def _fit_without_a_part(search: Search, best: int) -> int:
    """Fit the best explanation without one of its parts. Return one that is to be expanded, or -1.

    This lets one part take the place of another, and lets each be chosen anew beside the rest.
    """
    state = search.state
    for part in range(N_PARTS):
        explanation = best & ~(1 << part)
        if explanation in (best, 0) or state.was_reached[explanation]:
            continue
        state.was_reached[explanation] = True
        _copy_fit(state, explanation, best, _CANDIDATE)
        _add_feature(-1.0, part, state.rows[best, part], state.log_rate[_CANDIDATE])
        _fit_candidate(search, explanation)
        if state.status[explanation] == _FITTED:
            return explanation
    return -1


@kernel
def explain_pair(search: Search) -> int:
    """Fill ``state`` and ``findings`` for one correlogram. Return its best explanation.

    That is -1 if not even the background alone could be fitted.
    """
    return int(_explain(search))  # A helper reads the arrays by address, which compiles faster.


@helper
def _explain(search: Search) -> int:
    pair = search.pair
    state = search.state
    for row in range(N_EXPLANATIONS + 1):
        state.status[row] = _ESTIMATED
        state.log_posterior[row] = -np.inf
        state.was_reached[row] = False
        fill(-np.inf, state.evidence[row])
        fill(0.0, state.log_occam[row])
    fill(-np.inf, search.findings.log_posterior)
    copy(pair.offset, state.log_rate[_CANDIDATE])
    state.roughness[_CANDIDATE] = place_of_largest(pair.log_roughness_prior[0])
    _fit_candidate(search, 0)

    if state.status[0] != _FITTED:
        return -1

    for _ in range(_MAX_EXPANSIONS):
        best = _best_explanation(state, _FITTED, _EXPANDED)
        parent = _best_explanation(state, _FITTED, _FITTED)
        if parent < 0 or state.log_posterior[parent] < state.log_posterior[best] - _EXPANDED_WITHIN:
            parent = _fit_without_a_part(search, best)
        # A mutual pair must be tried even if neither direction explains much by itself.
        for one_way in 1 << FORWARD, 1 << BACKWARD:
            if parent < 0 and state.status[one_way] == _FITTED:
                parent = one_way
        if parent < 0:
            break
        _expand(search, parent)
    return int(_best_explanation(state, _FITTED, _EXPANDED))
