"""Choosing the pairs to review, and putting their data, the scripts and the styles in one file."""

from __future__ import annotations

import json
import zlib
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
from kiest.io.writing import atomically
from kiest.meta.composites import final_step_and_input
from kiest.report.page import histograms
from kiest.report.page.layout import lay_out
from kiest.report.tables import escape_formula
from kiest.runtime.reporting import deferred_warnings
from kiest.solvers.synapses.correlograms import autocorrelograms
from kiest.validation.spikes.unit_facts import read_positions

if TYPE_CHECKING:
    from pandas import DataFrame


# Each listed pair adds about 3 kB to the page, so these bound its size.
_MOST_SYNAPSES = 2000
_MOST_FAULTS = 500  # Of each of the two verdicts that call for a merge.
_MOST_OF_A_VERDICT = 30  # Of each other verdict, for comparison.
_FAULTS = "duplicates", "split cell"
_SYMMETRIC_VERDICTS = *_FAULTS, "synchrony", "shared drive"
_SCRIPTS = "drawing.js", "correlogram.js", "network.js", "review.js"


def write_review_page(
    estimator: BaseEstimator,
    spikes: Any,
    path: str | PathLike[str],
    *,
    fdr: float = 0.05,
    title: str = "Synapses",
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
    title : str
    """
    model, trains = final_step_and_input(estimator, spikes)
    if not isinstance(model, SynapticIsing):
        raise ValueError(f"The page shows the synapses of a SynapticIsing; got {model!r}.")
    with deferred_warnings() as warnings:
        binned = model._read(trains)
        model = model._fitted_to(binned)
        table = edge_table(model, trains, fdr=fdr)
        warnings.clear()  # The fit and its own table have given them already.
    listed = _pairs_to_list(table, model)
    data = _page_data(model, trains, binned, listed)
    doubt = table.attrs.get("refuted") and (
        '<p class="warning">The data show signs that more edges are false than the rate asked for. '
        "Review them with care.</p>"
    )
    page = Template(_resource("page.html")).substitute(
        title=escape(title),
        style=_resource("page.css"),
        summary=_summary(model, binned, table, fdr),
        doubt=doubt or "",
        n_listed=f"{len(listed):,}",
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


def _summary(model: SynapticIsing, spikes: SpikeBins, table: DataFrame, fdr: float) -> str:
    synapses = table[table["significant"]]
    n_excitatory = (synapses["coef"] > 0).sum()
    n_inhibitory = len(synapses) - n_excitatory
    noun = "synapse" if len(synapses) == 1 else "synapses"
    summary = (
        f"{spikes.n_units:,} units and {spikes.counts.sum():,} spikes, in bins of "
        f"{1000 * model.bin_width_:g} ms. <b>{len(synapses):,} {noun}</b> at a false discovery "
        f"rate of {fdr:g}: {n_excitatory:,} excitatory and {n_inhibitory:,} inhibitory."
    )
    n_faults = table["verdict"].isin(_FAULTS).sum() // 2
    if n_faults:
        summary += f" Pairs that look like duplicates or a split cell: {n_faults:,}."
    if len(synapses) > _MOST_SYNAPSES:
        summary += f" The {_MOST_SYNAPSES:,} surest are listed and drawn."
    return summary


def _pairs_to_list(table: DataFrame, model: SynapticIsing) -> DataFrame:
    """Return the synapses, and the first pairs of each other verdict.

    The columns ``first`` and ``second`` are added, with the places of the source and the target.
    """
    others = table[~table["significant"]]
    limits = others["verdict"].isin(_FAULTS).map({True: _MOST_FAULTS, False: _MOST_OF_A_VERDICT})
    # A symmetric verdict has two rows for each pair, of which only the first will be kept.
    is_symmetric = others["verdict"].isin(_SYMMETRIC_VERDICTS)
    is_early = others.groupby("verdict").cumcount() < limits * (1 + is_symmetric)
    synapses = table.index[table["significant"]][:_MOST_SYNAPSES]
    listed = table.loc[synapses.union(others.index[is_early])]

    place_of = {unit: place for place, unit in enumerate(model.units_.tolist())}
    listed = listed.assign(
        first=listed["source"].map(place_of), second=listed["target"].map(place_of)
    )
    ends = np.sort(listed[["first", "second"]].to_numpy(), axis=1)
    keys = listed[["verdict"]].assign(low=ends[:, 0], high=ends[:, 1])
    return listed[~(keys.duplicated() & listed["verdict"].isin(_SYMMETRIC_VERDICTS))]


def _page_data(
    model: SynapticIsing, trains: object, spikes: SpikeBins, listed: DataFrame
) -> dict[str, object]:
    """Return all that the scripts need. Times are in milliseconds."""
    labels = model.units_.tolist()
    ends = listed[["first", "second"]].to_numpy()
    lags, counts, backgrounds, fits = model.correlograms(
        trains, [(labels[first], labels[second]) for first, second in ends]
    )
    shown_units = np.unique(ends)
    own_counts = autocorrelograms(spikes, shown_units, len(lags) // 2)
    own = dict(zip(shown_units.tolist(), own_counts.tolist(), strict=True))

    positions = None if model.positions is None else read_positions(model.positions, model.units_)
    layout = lay_out(len(labels), ends[listed["significant"]], positions)
    units = [
        {
            "label": str(label),
            "csvLabel": str(escape_formula(label)),
            "nSpikes": int(spikes.counts[place]),
            "type": histograms.cell_type_class(model.excitatory_proba_[place]),
            "point": None if np.isnan(point).any() else point.round(4).tolist(),
            "autocorrelogram": own.get(place),
        }
        for place, (label, point) in enumerate(zip(labels, layout.points, strict=True))
    ]
    pairs = [
        {
            "rank": row.Index + 1,
            "source": row.first,
            "target": row.second,
            "verdict": row.verdict,
            "isSignificant": row.significant,
            "isExcitatory": row.coef > 0,
            "proba": row.proba,
            "delay": 1000 * row.delay,
            "transmission": row.transmission,
            "detectable": row.detectable,
            "sharedSpikes": row.shared_spikes,
            "artefact": row.artefact,
            "counts": counts[k].tolist(),
            "background": backgrounds[k].round(2).tolist(),
            "fitted": fits[k].round(2).tolist(),
        }
        for k, row in enumerate(listed.itertuples())
    ]
    return {
        # The browser keeps the decisions under this key, so that those of two fits stay apart.
        "key": f"kiest {spikes.digest()} {zlib.crc32(model.inclusion_proba_.tobytes())}",
        "binWidth": 1000 * spikes.width,
        "layoutNote": layout.note,
        "units": units,
        "pairs": pairs,
    }
