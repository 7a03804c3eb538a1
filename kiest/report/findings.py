"""What a table of edges says, in a few sentences."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from kiest.solvers.confounding.same_step import FEWEST_PAIRS_FOR_A_BULK

if TYPE_CHECKING:
    from pandas import DataFrame

# The bulk of the pairs counts as too wide if its spread exceeds 1 by so many of its standard
# errors, and by a share that matters. That error is about 1.2 / √n for n pairs.
_SPREAD_IN_ERRORS = 2.5
_ERROR_OF_SPREAD = 1.2
_LEAST_EXCESS_SPREAD = 0.1


def describe_edges(table: DataFrame, fdr: float = 0.05) -> str:
    """Sum up a table from ``edge_table`` or ``compare_edges``, made at the rate ``fdr``."""
    describe = _synapses if "verdict" in table else _couplings
    sentences = (_differences if "difference" in table else describe)(table)
    counts = f"{table['significant'].sum():,} of {len(table):,}"
    rate = f"at a false discovery rate of {fdr:g}"
    return "\n".join(sentences).replace("{counts}", counts, 1).replace("{rate}", rate, 1)


def _couplings(table: DataFrame) -> Iterator[str]:
    yield "{counts} edges are significant {rate}."
    if table.attrs.get("reason"):
        yield f"There is no valid test, because {table.attrs['reason']}. The rows are a ranking."
    if table.attrs.get("allowed_for"):
        yield f"The test allows for {', and for '.join(table.attrs['allowed_for'])}."
        if n_doubtful := (table["predictive"] & ~table["significant"]).sum():
            yield f"{n_doubtful:,} more are predictive, but a hidden input could explain them."
    if "predictive" in table:
        return
    if table.attrs["refuted"]:
        yield "But the data refute the model, so that rate does not hold."
    spread = table.attrs.get("z_spread", 1.0)
    by_chance = _SPREAD_IN_ERRORS * _ERROR_OF_SPREAD / max(len(table), 1) ** 0.5
    is_wide = spread > 1 + max(by_chance, _LEAST_EXCESS_SPREAD)
    is_another_test = table.attrs.get("n_empirical") != table["significant"].sum()
    if is_wide and is_another_test and len(table) >= FEWEST_PAIRS_FOR_A_BULK:
        yield (
            f"Most pairs look coupled: the bulk of z has a spread of {spread:.2f}, where "
            "unconnected pairs give 1. The network may be dense, or something unmeasured may "
            "drive all the units. If you expect most pairs to be unconnected, null=empirical "
            f"would call {table.attrs['n_empirical']:,} of the edges."
        )


def _synapses(table: DataFrame) -> Iterator[str]:
    signs = table.loc[table["significant"], "coef"]
    yield (
        "{counts} ordered pairs are synapses {rate}: "
        f"{(signs > 0).sum():,} excitatory and {(signs < 0).sum():,} inhibitory."
    )
    rivals = table.loc[~table["significant"] & (table["verdict"] != "none"), "verdict"]
    if len(rivals):
        counts = ", ".join(f"{name} {count:,}" for name, count in rivals.value_counts().items())
        yield f"Verdicts of the rows that are not significant: {counts}."
    if n_flagged := table["flag"].sum() // 2:  # Each pair is flagged in both directions.
        yield f"{n_flagged:,} pair(s) show an artefact of spike sorting, and are flagged."


def _differences(table: DataFrame) -> Iterator[str]:
    first, second = table.attrs["conditions"]
    differences = table.loc[table["significant"], "difference"]
    yield f"The errors come from leaving out {table.attrs['resampled']}."
    yield f"The test of whether the networks differ at all gives p = {table.attrs['p_value']:.2g}."
    yield (
        "{counts} edges differ {rate}: "
        f"{(differences > 0).sum():,} are larger in {second} than in {first}, and "
        f"{(differences < 0).sum():,} are smaller."
    )
