"""What the page's scripts are given of the units and the pairs. Times are in milliseconds."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from kiest.data.spike_bins import SpikeBins
from kiest.estimators.synaptic import SynapticIsing
from kiest.inspection.decisions import Labels
from kiest.plot.modulation import curves_in, kind_of_levels
from kiest.report.page import histograms
from kiest.report.tables import escape_formula
from kiest.runtime.types import Array
from kiest.solvers.synapses.correlograms import autocorrelograms
from kiest.validation.spikes.trains import SpikeTrains

if TYPE_CHECKING:
    from pandas import DataFrame

# The browser knows a unit by its label and by so many of its first spikes. So a decision lasts
# through a new fit, but not through a merge of that unit, and never reaches another recording.
_SPIKES_OF_A_FINGERPRINT = 20


def describe_units(
    model: SynapticIsing, trains: object, spikes: SpikeBins, points: Array, reach: int
) -> list[dict[str, object]]:
    own_counts = autocorrelograms(spikes, np.arange(spikes.n_units), reach)
    has_times = isinstance(trains, Mapping) and spikes.raster is None
    times = SpikeTrains(trains) if has_times else {}  # type: ignore[arg-type]
    units: list[dict[str, object]] = []
    for place, label in enumerate(model.units_.tolist()):
        firsts = np.asarray(times.get(label, spikes.trains[place]), float)[
            :_SPIKES_OF_A_FINGERPRINT
        ]
        units.append(
            {
                "label": str(label),
                "csvLabel": str(escape_formula(label)),
                "fingerprint": f"{zlib.crc32(firsts.round(6).tobytes()):x} {label}",
                "nSpikes": int(spikes.counts[place]),
                "type": histograms.cell_type_class(model.excitatory_proba_[place]),
                "point": None if np.isnan(points[place]).any() else points[place].round(4).tolist(),
                "autocorrelogram": _as_text(own_counts[place]),
            }
        )
    return units


def describe_curves(modulation: DataFrame, labels: Sequence[Hashable]) -> dict[str, object]:
    """Return the curves of ``edge_modulation``, by the places of their source and their target."""
    units = Labels(labels)
    columns = ["level", "estimate", "lower", "upper"]
    curves: dict[str, object] = {}
    for rows in curves_in(modulation):
        ends = [units.place_of(str(rows[end].iloc[0])) for end in ("source", "target")]
        if None in ends or kind_of_levels(rows) == "state":
            raise ValueError("modulation must follow these units, by time or by interval.")
        known = rows.dropna(subset=columns)
        if len(known):
            curve = {name: list(map(_rounded, known[name])) for name in columns[1:]}
            curves[f"{ends[0]} {ends[1]}"] = curve | {
                "level": known["level"].round(6).tolist(),
                "q": _rounded(rows["q_value"].min()),
                "isChanging": bool(rows["significant"].any()),
            }
    return curves


def describe_pairs(
    listed: DataFrame, counts: Array, backgrounds: Array, fits: Array
) -> list[dict[str, object]]:
    return [
        {
            "rank": row.rank,
            "source": row.first,
            "target": row.second,
            "group": row.group,
            "verdict": row.verdict,
            "isSignificant": row.significant,
            "isExcitatory": row.coef >= 0,
            "proba": _rounded(row.proba),
            "delay": _rounded(1000 * row.delay),
            "transmission": _rounded(row.transmission),
            "detectable": _rounded(row.detectable),
            "sharedSpikes": _rounded(row.shared_spikes),
            "distance": _rounded(row.distance),
            "artefact": row.artefact,
            "counts": _as_text(counts[k]),
            "background": _as_text(backgrounds[k]),
            "effect": _as_text(fits[k] - backgrounds[k]),
        }
        for k, row in enumerate(listed.itertuples())
    ]


def _rounded(value: float) -> float | None:
    return float(f"{value:.6g}") if np.isfinite(value) else None


def _as_text(curve: Array) -> str:
    """Write a curve to a few thousandths of its height. Text loads faster than numbers."""
    height = np.abs(curve).max()
    n_decimals = 0 if curve.dtype.kind in "iu" else int(np.clip(3 - np.log10(height + 1e-9), 0, 3))
    text = " ".join(map(str, (curve.round(n_decimals) + 0).tolist())) + " "
    return text.replace(".0 ", " ").rstrip() if height else ""
