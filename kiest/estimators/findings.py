"""What a model or a table of edges says, in a few sentences."""

from collections import Counter
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from kiest.estimators.edges import Edges, ranked_entries
from kiest.models.terms import Terms
from kiest.runtime.types import Array
from kiest.solvers.confounding.same_step import FEWEST_PAIRS_FOR_A_BULK

USUAL_FDR = 0.05
# The column "validity" holds one of the first three, or begins with one of the others.
PASSED, UNCHECKED, REFUTED = "passed", "unchecked", "refuted"
ALLOWS_FOR, NO_TEST = "allows for ", "no valid test, because "

# The bulk of the pairs counts as too wide if its spread exceeds 1 by so many of its standard
# errors, and by a share that matters. That error is about 1.2 / √n for n pairs.
_SPREAD_IN_ERRORS = 2.5
_ERROR_OF_SPREAD = 1.2
_LEAST_EXCESS_SPREAD = 0.1
_N_COUPLINGS_NAMED = 5


def validity_of(edges: Edges) -> str:
    """Say in a phrase how far the test of some edges can be trusted."""
    if edges.reason:
        return NO_TEST + edges.reason
    if edges.allowed_for:
        return ALLOWS_FOR + ", and for ".join(edges.allowed_for)
    return {None: UNCHECKED, False: PASSED, True: REFUTED}[edges.check.refuted]


def describe_table(table: Mapping[str, Array], attrs: Mapping[str, Any], fdr: float | None) -> str:
    """Sum up the columns of a table of edges."""
    counts = f"{table['significant'].sum():,} of {len(table['significant']):,}"
    rate = "" if fdr is None else f" at a false discovery rate of {fdr:g}"
    if "level" in table:
        return _modulation(table, attrs, rate)
    if "difference" in table:
        return "\n".join(_differences(table, attrs, f"{counts} edges differ{rate}"))
    if "verdict" in table and (table["verdict"] == table["verdict"]).all():  # NaN is unequal.
        sentences = _synapses(table, f"{counts} ordered pairs are synapses{rate}")
    else:
        sentences = _couplings(table, attrs, f"{counts} edges are significant{rate}.")
    first, *others = sentences
    return "\n".join([first, *_validity(table), *others])


def describe_couplings(terms: Terms, names: Array | None) -> str:
    """Sum up a model that has not been tested."""
    n_lags, n_units, _ = terms.couplings.shape
    labels = np.arange(n_units) if names is None else names
    sizes = [f"{n_units:,} units", *[f"{n_lags} lags"] * (n_lags > 1)]
    sizes += [f"{terms.covariates.shape[1]:,} covariates"] * bool(terms.covariates.size)
    sizes += [f"{len(terms.by_subject):,} subjects"] * bool(terms.by_subject.size)
    sentence = f"Fitted to {', '.join(sizes)}."
    targets, sources = ranked_entries(terms.strength, terms.strength > 0, self_couplings=False)
    if not len(targets):
        return sentence
    strongest = [
        f"{labels[j]} → {labels[i]} ({max(terms.couplings[:, i, j], key=abs):.2g})"
        for i, j in zip(targets[:_N_COUPLINGS_NAMED], sources, strict=False)
    ]
    return f"{sentence}\nThe strongest couplings, untested: {', '.join(strongest)}."


def as_html(text: str) -> str:
    return f"<p>{'<br>'.join(map(escape, text.splitlines()))}</p>"


def _validity(table: Mapping[str, Array]) -> Iterator[str]:
    """Yield what each test in a table says of itself. Several tables may have been joined."""
    phrases = dict.fromkeys(table.get("validity", ()))
    where = "For some of the rows, " if len(phrases) > 1 else ""
    for phrase in map(str, phrases):
        if phrase.startswith(NO_TEST):
            sentence = f"{where}there is {phrase}. The rows are a ranking."
        elif phrase.startswith(ALLOWS_FOR):
            sentence = f"{where}the test {phrase}."
        elif phrase == REFUTED:
            sentence = f"{where or 'but '}the data refute the model, so that rate does not hold."
        else:
            continue
        yield sentence[0].upper() + sentence[1:]


def _couplings(table: Mapping[str, Array], attrs: Mapping[str, Any], first: str) -> Iterator[str]:
    yield first
    significant = table["significant"]
    if "predictive" in table:
        if n_doubtful := (np.equal(table["predictive"], True) & ~significant).sum():
            yield f"{n_doubtful:,} more are predictive, but a hidden input could explain them."
        return
    spread = attrs.get("z_spread", 1.0)
    by_chance = _SPREAD_IN_ERRORS * _ERROR_OF_SPREAD / max(len(significant), 1) ** 0.5
    is_wide = spread > 1 + max(by_chance, _LEAST_EXCESS_SPREAD)
    is_another_test = attrs.get("n_empirical") != significant.sum()
    if is_wide and is_another_test and len(significant) >= FEWEST_PAIRS_FOR_A_BULK:
        yield (
            f"Most pairs look coupled: the bulk of z has a spread of {spread:.2f}, where "
            "unconnected pairs give 1. The network may be dense, or something unmeasured may "
            "drive all the units. If you expect most pairs to be unconnected, null=empirical "
            f"would call {attrs['n_empirical']:,} of the edges."
        )


def _synapses(table: Mapping[str, Array], first: str) -> Iterator[str]:
    signs = table["coef"][table["significant"]]
    yield f"{first}: {(signs > 0).sum():,} excitatory and {(signs < 0).sum():,} inhibitory."
    if "decision" in table:
        n_accepted, n_rejected = ((table["decision"] == x).sum() for x in ("accepted", "rejected"))
        yield f"That follows the review: {n_accepted:,} rows accepted, {n_rejected:,} rejected."
    rivals = Counter(table["verdict"][~table["significant"] & (table["verdict"] != "none")])
    if rivals:
        counts = ", ".join(f"{name} {count:,}" for name, count in rivals.most_common())
        yield f"Verdicts of the rows that are not significant: {counts}."
    if n_flagged := table["flag"].sum() // 2:  # Each pair is flagged in both directions.
        yield f"{n_flagged:,} pair(s) show an artefact of spike sorting, and are flagged."


def _modulation(table: Mapping[str, Array], attrs: Mapping[str, Any], rate: str) -> str:
    names = [name for name in ("recording", "source", "target", "lag") if name in table]
    edges = dict(
        zip(zip(*(table[name] for name in names), strict=True), table["significant"], strict=True)
    )
    cause = {"time": " in time", "interval": " with the interval", "state": " between the states"}
    counts = f"{sum(edges.values()):,} of {len(edges):,} edges"
    return f"{counts} change{cause.get(attrs.get('by', ''), '')}{rate}."


def _differences(table: Mapping[str, Array], attrs: Mapping[str, Any], last: str) -> Iterator[str]:
    first, second = attrs.get("conditions", ("the first", "the second"))
    differences = table["difference"][table["significant"]]
    if "p_value" in attrs:
        yield f"The errors come from leaving out {attrs['resampled']}."
        yield f"The test of whether the networks differ at all gives p = {attrs['p_value']:.2g}."
    yield (
        f"{last}: {(differences > 0).sum():,} are larger in {second} than in {first}, and "
        f"{(differences < 0).sum():,} are smaller."
    )
