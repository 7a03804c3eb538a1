"""The report of ``kiest synapses``: one HTML page that needs no network and no other file."""

from __future__ import annotations

from collections.abc import Hashable
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Protocol

import numpy as np

from kiest.cli import drawings
from kiest.io.writing import atomically

if TYPE_CHECKING:
    from pandas import DataFrame

    from kiest import SynapticIsing
    from kiest.preprocessing import SpikeTrains

_MAX_ROWS = 1000  # Each row has its own picture, so this bounds the size of the page.
_MAX_ARROWS = 400  # More arrows would show more of the network, but hide each other.
_N_RUNNERS_UP = 10  # Pairs that are not significant, which are shown for comparison.


class _Edge(Protocol):
    """A row of the edge table, as ``itertuples`` gives it. ``Index`` is its rank, from 0."""

    Index: int
    source: Hashable
    target: Hashable
    coef: float
    significant: bool
    proba: float
    q_value: float
    delay: float
    transmission: float
    artefact: str
    verdict: str


def write_page(
    path: Path, title: str, model: SynapticIsing, trains: SpikeTrains, table: DataFrame, fdr: float
) -> None:
    """Write the network, its delays and cell types, and each edge beside its correlogram.

    ``table`` is the model's ``edge_table`` at the false discovery rate ``fdr``, best pairs first.
    """
    synapses = table[table["significant"]]
    network_note = ""
    if len(synapses) > _MAX_ARROWS:
        network_note = f"The {_MAX_ARROWS} surest are drawn."
    table_note = (
        "Shaded rows are the best of the rest; kiest synapses writes every pair to edges.csv."
    )
    if len(synapses) > _MAX_ROWS:
        table_note = f"The {_MAX_ROWS:,} surest are listed. {table_note}"

    template = Template((files("kiest.cli") / "page.html").read_text("utf-8"))
    page = template.substitute(
        title=escape(title),
        summary=_summary(model, trains, table, fdr),
        network=drawings.network(model.units_, model.excitatory_proba_, synapses[:_MAX_ARROWS]),
        network_note=network_note,
        delays=drawings.delay_histogram(synapses, model.max_delay_),
        types=drawings.cell_type_histogram(model.excitatory_proba_),
        table_note=table_note,
        rows=_table_rows(model, trains, _edges_to_list(table)),
    )
    with atomically(path) as stream:
        stream.write(page.encode("utf-8", "replace"))


def count_flagged_pairs(table: DataFrame) -> int:
    """Return the number of pairs with a sorting artefact. Each is flagged in both directions."""
    return int(table["flag"].sum()) // 2


def _summary(model: SynapticIsing, trains: SpikeTrains, table: DataFrame, fdr: float) -> str:
    synapses = table[table["significant"]]
    n_excitatory = (synapses["coef"] > 0).sum()
    n_inhibitory = len(synapses) - n_excitatory
    return (
        f"{len(trains):,} units and {trains.n_spikes:,} spikes, in bins of "
        f"{1000 * model.bin_width_:g} ms. <b>{len(synapses):,} synapses</b> at a false discovery "
        f"rate of {fdr:g}: {n_excitatory:,} excitatory and {n_inhibitory:,} inhibitory. "
        f"{count_flagged_pairs(table):,} pair(s) show an artefact of spike sorting."
    )


def _edges_to_list(table: DataFrame) -> DataFrame:
    """Return the synapses, the best of the other pairs, and the best others that are flagged."""
    synapses = table.index[table["significant"]]
    others = table[~table["significant"]]
    best_others = others.index[:_N_RUNNERS_UP]
    best_flagged = others.index[others["flag"]][:_N_RUNNERS_UP]
    runners_up = best_others.union(best_flagged)
    return table.loc[synapses[:_MAX_ROWS].union(runners_up)]


def _table_rows(model: SynapticIsing, trains: SpikeTrains, edges: DataFrame) -> str:
    pairs = list(zip(edges["source"], edges["target"], strict=True))
    lags, counts, backgrounds, fits = model.correlograms(trains, pairs)
    rows = []
    for k, edge in enumerate(edges.itertuples()):
        picture = drawings.correlogram(lags, counts[k], backgrounds[k], fits[k], edge.coef)
        rows.append(_table_row(edge, picture))
    return "\n".join(rows)


def _table_row(edge: _Edge, picture: str) -> str:
    if not edge.significant:
        kind = "unproven" if edge.verdict in ("synapse", "none") else edge.verdict
    elif edge.coef > 0:
        kind = "excitatory"
    else:
        kind = "inhibitory"
    # The probability is rounded down and kept below 1, so that no edge is shown as certain.
    rounded_proba = np.floor(1000 * min(edge.proba, 0.9999)) / 1000
    q_text = f"{edge.q_value:.3f}" if edge.q_value >= 0.001 else "&lt; 0.001"
    transmission_text = f"{100 * edge.transmission:+.2f} %".replace("-", "−")
    cells = [
        _number_cell(edge.Index, str(edge.Index + 1)),
        _text_cell(edge.source),
        _text_cell(edge.target),
        _text_cell(kind),
        _number_cell(edge.proba, f"{rounded_proba:.3f}"),
        _number_cell(edge.q_value, q_text),
        _number_cell(edge.delay, f"{1000 * edge.delay:.1f}"),
        _number_cell(edge.transmission, transmission_text),
        _text_cell(edge.artefact),
        f"<td>{picture}</td>",
    ]
    css_class = "synapse" if edge.significant else "doubtful"
    return f'<tr class="{css_class}">{"".join(cells)}</tr>'


def _number_cell(value: float, html: str) -> str:
    """Return a cell that shows ``html``, and that the page's script sorts by ``value``."""
    return f'<td data-value="{float(value)!r}">{html}</td>'


def _text_cell(text: object) -> str:
    return f"<td>{escape(str(text))}</td>"
