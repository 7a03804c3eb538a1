"""Whether a network differs between two conditions."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, clone

from kiest.data.division import Parts, divide
from kiest.data.subjects import stated_labels
from kiest.data.trials import Trials
from kiest.data.unit_labels import indices_of
from kiest.estimators.base import IsingEstimator
from kiest.estimators.discoveries import q_values
from kiest.estimators.edges import Edges, lag_column, listed_entries
from kiest.estimators.likelihood import with_one_penalty
from kiest.estimators.synaptic import SynapticIsing
from kiest.inspection import jackknife
from kiest.inspection.jackknife import FEWEST_TRIALS, MOST_PARTS, Estimates
from kiest.inspection.resampling import (
    couplings_of,
    fit_arguments,
    is_directed,
    rarity,
    refit_couplings,
    refuse_unresampled,
    widened_couplings,
)
from kiest.inspection.tables import tabulate_tests
from kiest.inspection.transmissions import compare_transmissions
from kiest.meta.composites import transform_with_labels, unwrap
from kiest.runtime.arguments import check_choice, check_number
from kiest.runtime.extras import require
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array, Seed
from kiest.solvers.p_values import more_cautious
from kiest.validation.containers import RasterInput

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = (
    "source",
    "target",
    "lag",
    "target_rate_ratio",
    "difference",
    "std_error",
    "z",
    "p_value",
    "q_value",
)
# A block of time must be much longer than a unit's memory to be independent of the next.
_SHORTEST_BLOCK = 20
_FEWEST_PARTS = 3  # Fewer leave Student's t with one degree of freedom, or none.


class _Comparison(NamedTuple):
    """The edges, what the data were divided by, and each measure's estimates in both conditions.

    The first measure is reported. An edge differs only if it does so by every measure. If the
    model leaves something out, it must also differ by ``widened_z``, which allows for that.
    """

    edges: Edges
    kind: str
    measures: list[tuple[Estimates, Estimates]]
    widened_z: Array | None = None


def compare_edges(
    estimator: BaseEstimator,
    conditions: Mapping[Hashable, object],
    *,
    paired: bool = False,
    fdr: float = 0.05,
    null: str = "auto",
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> "DataFrame":
    """Test each coupling for a difference between two conditions.

    Each condition gets its own fit, with its own fields, so a change of rates alone is not a change
    of couplings. The errors come from fits that each leave out a part of the data (a jackknife).
    The parts are made of whole subjects, or of whole trials if there are eight or more, or else
    they are blocks of time. There are at most 30 in each condition. If the data show drift, memory
    or a shared input, a difference must also remain once those are allowed for, as in
    ``edge_table``.

    ``SynapticIsing`` is fitted once, to both conditions together, and the ``transmission`` of each
    synapse that it finds is compared. A target that fires more may pass on more spikes through the
    same synapse, so the transmission must also have changed relative to the target's rate.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        It need not be fitted. A search, and a pipeline's earlier steps, make their choices on the
        first condition and keep them for the second.
    conditions : mapping
        Two names, each with its data as ``fit`` takes them.
    paired : bool
        Whether the same subjects, or matching trials, are in both conditions. Those with labels
        are matched by label, and the others by position.
    fdr : float
        The expected share of false differences among those called significant.
    null : {"auto", "theoretical"}
        "theoretical" trusts the model of a binned series, and allows for nothing else.
    random_state : int, Generator or None
        The source of randomness for the test of the whole network, and for an estimator with none.
    n_jobs : int, optional
        The number of workers.

    Returns
    -------
    DataFrame
        source, target, a column named after each condition with its estimate, difference (the
        second less the first), std_error, z, p_value, q_value and significant, from the most
        credible difference down. ``attrs["p_value"]`` tests whether the networks differ at all, in
        one edge or a little in many. ``attrs["resampled"]`` says what the parts were made of.
        For synapses, target_rate_ratio is the target's rate in the second condition over that in
        the first.

    Examples
    --------
    >>> from kiest import MaximumLikelihood
    >>> from kiest.datasets import make_kinetic_ising
    >>> before, _, _ = make_kinetic_ising(3000, coef=[[0, 0], [0.2, 0]], random_state=0)
    >>> after, _, _ = make_kinetic_ising(3000, coef=[[0, 0], [0.5, 0]], random_state=1)
    >>> table = compare_edges(MaximumLikelihood(), {"before": before, "after": after})
    >>> first = table.iloc[0]
    >>> int(first.source), int(first.target), bool(first.significant)
    (0, 1, True)
    """
    require("pandas", "io")
    check_number("fdr", fdr, 0, 1, above=True)
    check_choice("paired", paired, (True, False))
    check_choice("null", null, ("auto", "theoretical"))
    _check_conditions(conditions)
    rng = make_generator(random_state)
    with deferred_warnings():
        final, data, names = _reach_the_estimator(estimator, list(conditions.values()))
        if isinstance(final, SynapticIsing):
            check_choice("null, for SynapticIsing,", null, ("auto",))
            final.set_params(n_jobs=final.n_jobs or n_jobs)
            comparison = _Comparison(*compare_transmissions(final, data, paired, fdr))
        else:
            comparison = _compare_couplings(final, data, paired, null, rng, n_jobs)

    first, second = comparison.measures[0]
    std_error, z = jackknife.difference_scores(first, second, paired)
    for measure in comparison.measures[1:]:
        z = more_cautious(z, jackknife.difference_scores(*measure, paired)[1])
    if comparison.widened_z is not None:
        z = more_cautious(z, comparison.widened_z)
    p_value = 2 * special.ndtr(-np.abs(z))
    first_name, second_name = map(str, conditions)
    columns = comparison.edges.columns | {
        first_name: first.whole,
        second_name: second.whole,
        "difference": second.whole - first.whole,
        "std_error": std_error,
        "z": z,
        "p_value": p_value,
        "q_value": q_values(p_value),
    }
    order = np.argsort(-np.abs(z), kind="stable")
    edges = replace(comparison.edges, columns=columns).in_order(order)
    table = tabulate_tests(edges, names, fdr)

    # The smallest q-value is Simes's test for a difference in any one edge. Either that or the test
    # for many small differences may decide, so the smaller p-value is doubled.
    in_one_edge = float(edges.columns["q_value"].min(initial=1))
    in_many = max(jackknife.diffuse_p_value(*pair, paired, rng) for pair in comparison.measures)
    if comparison.widened_z is not None:
        in_many = max(in_many, special.chdtrc(len(z), (comparison.widened_z**2).sum()))
    table.attrs["p_value"] = min(2 * min(in_one_edge, in_many), 1.0)
    table.attrs["conditions"] = [first_name, second_name]
    table.attrs["measure"] = "transmission" if isinstance(final, SynapticIsing) else "coupling"
    table.attrs["resampled"] = comparison.kind
    return table


def _check_conditions(conditions: Mapping[Hashable, object]) -> None:
    if not isinstance(conditions, Mapping) or len(conditions) != 2:
        raise ValueError(
            "conditions must map two names to their data, such as {'before': a, 'after': b}."
        )
    for name in conditions:
        if name in (*_COLUMNS, "significant"):
            raise ValueError(f"A condition cannot be called {name!r}, which is a column's name.")


def _reach_the_estimator(
    model: BaseEstimator, data: list[object]
) -> tuple[IsingEstimator, list[object], Array | None]:
    """Return a copy of the last step, the data as they reach it, and the units' labels."""
    if isinstance(model, IsingEstimator):
        return clone(model), data, None
    # A search that splits by groups gets the subjects.
    subjects = next(
        (x for name, x in model.get_params().items() if name.endswith("subjects")), None
    )
    labels = None
    if stated_labels(subjects):
        recordings = RasterInput.of(data[0], subjects=subjects)
        labels = recordings.parts[0].subject_labels() if recordings.layout == "recording" else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")
        steps, final = unwrap(clone(model).fit(data[0], **fit_arguments(model, groups=labels)))
    first, names = transform_with_labels(steps, data[0])
    second, _ = transform_with_labels(steps, data[1])
    return clone(final), [first, second], final._unit_labels(names)


def _compare_couplings(
    estimator: IsingEstimator,
    data: list[object],
    paired: bool,
    null: str,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> _Comparison:
    refuse_unresampled(estimator)
    estimator = with_one_penalty(estimator)
    # The refits share their random numbers, so that they differ only by the part left out.
    for name, value in estimator.get_params().items():
        if name.endswith("random_state") and value is None:
            estimator.set_params(**{name: int(rng.integers(2**31))})
    estimator._check_parameters()
    conditions: list[Trials] = [estimator._make_reader().for_fit(each, None, None) for each in data]
    conditions[1] = _with_units_of(*conditions)
    n_subjects = sorted(len(trials.rows.subjects or ()) for trials in conditions)
    if n_subjects[0] == 1 < n_subjects[1]:
        raise ValueError(
            "One condition has a single subject, so a difference between the conditions cannot be "
            f"told from one between subjects. It takes {_FEWEST_PARTS} or more in each."
        )
    fits = [clone(estimator).fit(trials) for trials in conditions]
    clusters = [_clusters(trials, fits[0].terms_.varies_in_time) for trials in conditions]
    if paired:
        _check_pairing(*clusters)
    n_parts = min(MOST_PARTS, *(each.n_parts for each in clusters))

    directed = is_directed(estimator)
    listed = np.ones(couplings_of(fits[0]).shape, bool)
    targets, inputs = listed_entries(listed if directed else np.tril(listed), self_couplings=False)
    estimates = []
    for fitted, trials, each in zip(fits, conditions, clusters, strict=True):
        parts = jackknife.merged(each.of_row, n_parts)
        left_out = refit_couplings(fitted, trials, parts, list(1 - np.eye(n_parts)), n_jobs)
        matrices = couplings_of(fitted), left_out, *rarity(fitted, trials)
        estimates.append(Estimates(*(matrix[..., targets, inputs] for matrix in matrices)))

    columns = lag_column(inputs, listed.shape)
    edges = Edges(inputs % len(listed), targets, columns, conditions[0].names, directed)
    kind = " and ".join(dict.fromkeys(each.kind for each in clusters))
    z = _widened_z(fits, conditions) if null == "auto" else None
    measures = [(estimates[0], estimates[1])]
    return _Comparison(edges, kind, measures, None if z is None else z[targets, inputs])


def _widened_z(fits: list[IsingEstimator], conditions: list[Trials]) -> Array | None:
    """Test the differences with confounders allowed for, if either condition shows any.

    Its errors take the steps to be independent, so it only adds to the test across the parts.
    """
    pairs = list(zip(fits, conditions, strict=True))
    found = [widened_couplings(fitted, trials) for fitted, trials in pairs]
    if not any(found):
        return None
    first, second = (
        widened or widened_couplings(fitted, trials, always=True)
        for widened, (fitted, trials) in zip(found, pairs, strict=True)
    )
    assert first is not None
    assert second is not None
    return np.asarray((second.coef - first.coef) / np.hypot(first.least_error, second.least_error))


def _with_units_of(first: Trials, second: Trials) -> Trials:
    """Return the second condition with its units in the order of the first."""
    if first.n_spins != second.n_spins:
        raise ValueError(
            f"The conditions must have the same units, but the first has {first.n_spins} and the "
            f"second {second.n_spins}."
        )
    if first.names is None or second.names is None:
        return second
    order = indices_of(first.names, second.names, "The second condition")
    return second if order is None else second.of_units(order)


def _clusters(trials: Trials, field_varies: bool) -> Parts:
    """Choose what the parts are made of: subjects, trials, or blocks of time."""
    n_steps = trials.rows.n_transitions or trials.n_rows
    block_length = max(-(-n_steps // MOST_PARTS), _SHORTEST_BLOCK)
    clusters = divide(trials.rows, 0 if field_varies else FEWEST_TRIALS, block_length)
    if clusters.n_parts < _FEWEST_PARTS:
        raise ValueError(
            f"A comparison takes at least {_FEWEST_PARTS} subjects, trials, or blocks of "
            f"{_SHORTEST_BLOCK} steps in each condition; one has {clusters.n_parts} "
            f"{clusters.kind}."
        )
    return clusters


def _check_pairing(first: Parts, second: Parts) -> None:
    """Require the same clusters in both conditions. Labels are sorted, so equal ones line up."""
    if "blocks" in (first.kind, second.kind):
        raise ValueError(
            f"paired=True needs subjects, or {FEWEST_TRIALS} or more trials, in both conditions. "
            "Two stretches of one recording are compared without paired=True."
        )
    if first.labels is not None and second.labels is not None:
        unmatched = set(first.labels.tolist()) ^ set(second.labels.tolist())
        if unmatched:
            raise ValueError(
                f"paired=True needs the same {first.kind} in both conditions, but "
                f"{sorted(unmatched, key=str)[:5]} are in only one. Drop them, or compare "
                "without paired=True."
            )
    if first.n_parts != second.n_parts:
        raise ValueError(
            f"paired=True needs as many {first.kind} in both conditions; got {first.n_parts} "
            f"and {second.n_parts}."
        )
