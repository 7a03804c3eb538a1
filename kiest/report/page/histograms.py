"""The histograms in the report of ``kiest synapses``, as SVG.

Lengths are in SVG units, and y grows downwards. The colours come from the styles in page.css,
through the classes "up" (excitatory), "down" (inhibitory) and "unknown".
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame

# A cell is coloured as one type if the probability of that type is at least 0.9.
_MIN_EXCITATORY_PROBA = 0.9
_MAX_INHIBITORY_PROBA = 0.1

_HISTOGRAM_LEFT = 40
_HISTOGRAM_RIGHT = 460
_HISTOGRAM_BOTTOM = 130
_HISTOGRAM_HEIGHT = 120
_N_TICK_INTERVALS = 5
_N_DELAY_BINS = 25
_N_PROBA_BINS = 20


def delay_histogram(synapses: DataFrame, max_delay: float) -> str:
    """Draw how many synapses of each sign have each delay. ``max_delay`` is in seconds."""
    delays_ms = np.minimum(synapses["delay"], max_delay) * 1000
    delays_by_class = {
        "up": delays_ms[synapses["coef"] > 0],
        "down": delays_ms[synapses["coef"] < 0],
    }
    bin_edges = np.linspace(0, 1000 * max_delay, _N_DELAY_BINS + 1)
    return _stacked_histogram(delays_by_class, bin_edges, "delay (ms)")


def cell_type_histogram(excitatory_proba: Array) -> str:
    """Draw how many units have each probability of being excitatory."""
    classes = np.array([cell_type_class(proba) for proba in excitatory_proba])
    proba_by_class = {name: excitatory_proba[classes == name] for name in ("up", "down", "unknown")}
    bin_edges = np.linspace(0, 1, _N_PROBA_BINS + 1)
    return _stacked_histogram(proba_by_class, bin_edges, "chance of being excitatory")


def _stacked_histogram(values_by_class: dict[str, Array], bin_edges: Array, label: str) -> str:
    """Draw the histograms of several classes on top of each other. The bins start at zero."""
    counts_by_class = {
        name: np.histogram(values, bin_edges)[0] for name, values in values_by_class.items()
    }
    total_counts = np.sum(list(counts_by_class.values()), axis=0)
    max_count = total_counts.max(initial=1)
    x = np.linspace(_HISTOGRAM_LEFT, _HISTOGRAM_RIGHT, len(bin_edges))
    bar_width = x[1] - x[0] - 1

    elements = [
        f'<line class="axis" x1="{_HISTOGRAM_LEFT}" x2="{_HISTOGRAM_RIGHT}" '
        f'y1="{_HISTOGRAM_BOTTOM}" y2="{_HISTOGRAM_BOTTOM}"/>'
    ]
    bar_tops = np.full(len(total_counts), _HISTOGRAM_BOTTOM, float)
    for name, counts in counts_by_class.items():
        heights = _HISTOGRAM_HEIGHT * counts / max_count
        bar_tops -= heights
        for k in np.flatnonzero(counts):
            elements.append(
                f'<rect class="mark {name}" x="{x[k]:.1f}" y="{bar_tops[k]:.1f}" '
                f'width="{bar_width:.1f}" height="{heights[k]:.1f}"/>'
            )

    tick_positions = np.linspace(_HISTOGRAM_LEFT, _HISTOGRAM_RIGHT, _N_TICK_INTERVALS + 1)
    for tick, position in enumerate(tick_positions):
        value = bin_edges[-1] * tick / _N_TICK_INTERVALS
        elements.append(_text(position, _HISTOGRAM_BOTTOM + 15, f"{value:.3g}"))
    elements += [
        _text(_HISTOGRAM_LEFT - 6, 18, str(max_count), "end"),
        _text(_HISTOGRAM_LEFT - 6, _HISTOGRAM_BOTTOM, "0", "end"),
        _text((_HISTOGRAM_LEFT + _HISTOGRAM_RIGHT) / 2, _HISTOGRAM_BOTTOM + 32, label),
    ]
    return f'<svg viewBox="0 0 480 170">{"".join(elements)}</svg>'


def cell_type_class(excitatory_proba: float) -> str:
    if _MAX_INHIBITORY_PROBA < excitatory_proba < _MIN_EXCITATORY_PROBA:
        return "unknown"
    return "up" if excitatory_proba >= _MIN_EXCITATORY_PROBA else "down"


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'
