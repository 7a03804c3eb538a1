"""Putting the pairs to review, the scripts and the styles in one file."""

from __future__ import annotations

import json
import zlib
from collections.abc import Hashable, Sequence
from html import escape
from importlib.resources import files
from os import PathLike
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from kiest.data.spike_bins import SpikeBins
from kiest.estimators.synaptic import SynapticIsing
from kiest.inspection import edge_table
from kiest.inspection.decisions import (
    SYMMETRIC_VERDICTS,
    Decision,
    Decisions,
    Labels,
    listed_decisions,
)
from kiest.io.writing import atomically
from kiest.meta.composites import final_step_and_input
from kiest.plot.layout import lay_out
from kiest.plot.modulation import kind_of_levels
from kiest.report.page import histograms
from kiest.report.page.contents import describe_curves, describe_pairs, describe_units
from kiest.report.page.listing import STRONGEST_OF_A_UNIT, TO_MERGE, choose_pairs
from kiest.report.tables import escape_formula
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array
from kiest.validation.spikes.unit_facts import read_positions

if TYPE_CHECKING:
    from pandas import DataFrame


_SCRIPTS = (
    *("drawing.js", "words.js", "correlogram.js", "curve.js", "network.js", "figures.js"),
    *("decisions.js", "list.js", "review.js", "controls.js"),
)


def write_review_page(
    estimator: BaseEstimator,
    spikes: Any,
    path: str | PathLike[str],
    *,
    fdr: float = 0.05,
    decisions: Decisions | None = None,
    modulation: DataFrame | None = None,
    title: str = "the recording",
    recording: str | None = None,
) -> None:
    """Write a page on which to review the pairs, with the network, its delays and its cell types.

    Parameters
    ----------
    estimator : a fitted ``SynapticIsing``, or a search that holds one
    spikes : the data of its fit
    path : path
        The HTML file, which needs nothing beside it.
    fdr : float
        As in ``edge_table``.
    decisions : path or DataFrame, optional
        An earlier review, as in ``apply_decisions``, from which the page starts.
    modulation : DataFrame, optional
        From ``edge_modulation``, by time or by interval. Each of its pairs then shows its curve.
    title : str
    recording : str, optional
        This recording's name in a study. The page writes it beside each decision.
    """
    model, trains = final_step_and_input(estimator, spikes)
    if not isinstance(model, SynapticIsing):
        raise ValueError(f"The page shows the synapses of a SynapticIsing; got {model!r}.")
    with deferred_warnings() as warnings:
        binned = model._read(trains)
        model = model._fitted_to(binned)
        table = edge_table(model, trains, fdr=fdr)
        warnings.clear()  # The fit and its own table have given them already.
    labels = model.units_.tolist()
    place_of = {unit: place for place, unit in enumerate(labels)}
    table = table.assign(first=table["source"].map(place_of), second=table["target"].map(place_of))
    decided = [] if decisions is None else listed_decisions(decisions)
    if len({decision.recording for decision in decided}) > 1:
        raise ValueError("The decisions are on several recordings. Give those of this one.")
    listed, totals = choose_pairs(table, len(labels), _flag_decided(table, labels, decided))

    pairs = list(zip(listed["source"], listed["target"], strict=True))
    lags, *curves = model.correlograms(trains, pairs)
    positions = None if model.positions is None else read_positions(model.positions, model.units_)
    layout = lay_out(
        len(labels), listed.loc[listed["significant"], ["first", "second"]].to_numpy(), positions
    )
    data: dict[str, object] = {
        "key": f"{binned.digest()} {zlib.crc32(model.inclusion_proba_.tobytes())}",
        "recording": recording and escape_formula(recording),
        "binWidth": 1000 * binned.width,
        "nLags": len(lags),
        "layoutNote": layout.note,
        "strongestOfAUnit": STRONGEST_OF_A_UNIT,
        "totals": totals,
        "units": describe_units(model, trains, binned, layout.points, len(lags) // 2),
        "pairs": describe_pairs(listed, *curves),
        "decisions": [decision._asdict() for decision in decided],
    }
    if modulation is not None:
        data["modulatedBy"] = kind_of_levels(modulation)
        data["curves"] = describe_curves(modulation, labels)
    doubt = table.attrs.get("refuted") and (
        '<p class="warning">The data show signs that more edges are false than the rate asked for. '
        "Review them with care.</p>"
    )
    page = Template(_resource("page.html")).substitute(
        title=escape(title),
        style=_resource("page.css"),
        summary=_summary(model, binned, table, fdr, totals.get(TO_MERGE, 0)),
        doubt=doubt or "",
        delays=histograms.delay_histogram(table[table["significant"]], model.max_delay_),
        types=histograms.cell_type_histogram(model.excitatory_proba_),
        # A "<" in a unit's label must not end the script.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
        scripts="\n".join(map(_resource, _SCRIPTS)),
    )
    with atomically(path) as stream:
        stream.write(page.encode("utf-8", "replace"))


def _resource(name: str) -> str:
    return (files("kiest.report.page") / name).read_text("utf-8")


def _summary(
    model: SynapticIsing, spikes: SpikeBins, table: DataFrame, fdr: float, n_faults: int
) -> str:
    synapses = table[table["significant"]]
    n_excitatory = (synapses["coef"] > 0).sum()
    n_inhibitory = len(synapses) - n_excitatory
    noun = "synapse" if len(synapses) == 1 else "synapses"
    summary = (
        f"{spikes.n_units:,} units and {spikes.counts.sum():,} spikes, in bins of "
        f"{1000 * model.bin_width_:g} ms. The fit calls <b>{len(synapses):,} {noun}</b> at a "
        f"false discovery rate of {fdr:g}: {n_excitatory:,} excitatory and "
        f"{n_inhibitory:,} inhibitory."
    )
    if n_faults:
        summary += f" Pairs that look like duplicates or a split cell: {n_faults:,}."
    return summary


def _flag_decided(table: DataFrame, labels: Sequence[Hashable], decided: list[Decision]) -> Array:
    """Flag the rows with a decision on that very direction."""
    units = Labels(labels)
    is_decided = np.zeros((len(labels), len(labels)), bool)
    for decision in decided:
        ends = units.place_of(decision.source), units.place_of(decision.target)
        if None not in ends and decision.verdict not in SYMMETRIC_VERDICTS:
            is_decided[ends] = True
    return np.asarray(is_decided[table["first"], table["second"]])
