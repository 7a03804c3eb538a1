"""The pictures in the report of ``kiest synapses``, as SVG.

Lengths are in SVG units, and y grows downwards. The colours come from the style sheet in page.html,
through the classes "up" (excitatory), "down" (inhibitory) and "unknown".
"""

from __future__ import annotations

import math
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame

# A cell is coloured as one type if the probability of that type is at least 0.9.
_MIN_EXCITATORY_PROBA = 0.9
_MAX_INHIBITORY_PROBA = 0.1

_CORRELOGRAM_LEFT = 34  # The margin for the labels of the counts.
_CORRELOGRAM_WIDTH = 250
_CORRELOGRAM_HEIGHT = 76

_HISTOGRAM_LEFT = 40
_HISTOGRAM_RIGHT = 460
_HISTOGRAM_BOTTOM = 130
_HISTOGRAM_HEIGHT = 120
_N_TICK_INTERVALS = 5
_N_DELAY_BINS = 25
_N_PROBA_BINS = 20

_NETWORK_RADIUS = 190
_LABEL_RADIUS = 200
_MAX_LABELS = 60  # More names than this would crowd the circle.
_MAX_LABEL_LENGTH = 9  # A longer name would run out of the picture.


def correlogram(lags: Array, counts: Array, background: Array, fitted: Array, coef: float) -> str:
    """Draw the spike counts at each lag as bars, and the background and the whole fit as lines.

    The arrays have shape (n_lags,). The lags are in seconds, and symmetric around zero. The sign
    of ``coef`` sets the colour.
    """
    left = _CORRELOGRAM_LEFT
    right = _CORRELOGRAM_LEFT + _CORRELOGRAM_WIDTH
    centre = _CORRELOGRAM_LEFT + _CORRELOGRAM_WIDTH / 2
    bottom = _CORRELOGRAM_HEIGHT
    max_count = max(counts.max(), fitted.max(), 1)

    def to_y(values: Array) -> Array:
        y: Array = bottom - (_CORRELOGRAM_HEIGHT - 4) * values / max_count
        return y

    bin_edges = np.linspace(left, right, len(lags) + 1)
    bin_centres = (bin_edges[1:] + bin_edges[:-1]) / 2
    # The bars are one polygon, which has two corners at the edge of each bin.
    outline_x = np.repeat(bin_edges, 2)
    outline_y = np.r_[bottom, np.repeat(to_y(counts), 2), bottom]
    max_lag_ms = 1000 * lags[-1]
    elements = [
        f'<polygon class="counts" points="{_points(outline_x, outline_y)}"/>',
        f'<line class="axis" x1="{centre}" x2="{centre}" y2="{bottom}"/>',
        f'<polyline class="fitted" points="{_points(bin_centres, to_y(fitted))}"/>',
        f'<polyline class="background" points="{_points(bin_centres, to_y(background))}"/>',
        _text(left - 3, 12, f"{max_count:.0f}", "end"),
        _text(left - 3, bottom, "0", "end"),
        _text(left, bottom + 12, f"−{max_lag_ms:.3g}", "start"),
        _text(centre, bottom + 12, "0"),
        _text(right, bottom + 12, f"{max_lag_ms:.3g} ms", "end"),
    ]
    return (
        f'<svg width="{right}" height="{bottom + 14}" class="{_sign_class(coef)}" role="img" '
        f'aria-label="correlogram">{"".join(elements)}</svg>'
    )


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
    classes = np.array([_cell_type_class(proba) for proba in excitatory_proba])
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


def network(units: Array, excitatory_proba: Array, synapses: DataFrame) -> str:
    """Draw the units on a circle, clockwise from the top, with an arrow for each synapse.

    Points are complex numbers x + iy, with the centre of the circle at 0.
    """
    n_units = len(units)
    angles = 2 * np.pi * np.arange(n_units) / n_units - np.pi / 2
    positions = dict(zip(units, _NETWORK_RADIUS * np.exp(1j * angles), strict=True))
    node_radius = min(6, 500 / n_units)  # Nodes shrink so that they do not touch.

    elements = [_arrowhead("up"), _arrowhead("down")]
    strongest = synapses["coef"].abs().max()
    edges = zip(synapses["source"], synapses["target"], synapses["coef"], strict=True)
    for source, target, coef in edges:
        css_class = _sign_class(coef)
        line_width = 0.6 + 2 * abs(coef) / strongest
        curve = _curve(positions[source], positions[target], node_radius)
        tooltip = escape(f"{source} → {target}")
        elements.append(
            f'<path class="edge {css_class}" stroke-width="{line_width:.1f}" '
            f'marker-end="url(#{css_class})" d="{curve}"><title>{tooltip}</title></path>'
        )

    label_stride = math.ceil(n_units / _MAX_LABELS)
    for index, (unit, point) in enumerate(positions.items()):
        css_class = _cell_type_class(excitatory_proba[index])
        elements.append(
            f'<circle class="mark {css_class}" cx="{point.real:.1f}" cy="{point.imag:.1f}" '
            f'r="{node_radius:.1f}"><title>{escape(str(unit))}</title></circle>'
        )
        if index % label_stride == 0:
            elements.append(_node_label(str(unit), point))
    return f'<svg viewBox="-260 -260 520 520" id="network">{"".join(elements)}</svg>'


def _arrowhead(css_class: str) -> str:
    return (
        f'<marker id="{css_class}" class="{css_class}" viewBox="0 0 8 8" refX="8" refY="4" '
        'orient="auto" markerWidth="8" markerHeight="8" markerUnits="userSpaceOnUse">'
        '<path class="mark" d="M0,1L8,4L0,7z"/></marker>'
    )


def _curve(start: complex, end: complex, node_radius: float) -> str:
    """Return the path of a quadratic Bézier curve from one node to the rim of another."""
    # The control point is the midpoint, pulled towards the centre, and then shifted sideways so
    # that reciprocal edges do not overlap.
    control = (start + end) / 3.2 + 0.08j * (end - start)
    tip = end + node_radius * (control - end) / abs(control - end)
    return (
        f"M{start.real:.0f},{start.imag:.0f}"
        f"Q{control.real:.0f},{control.imag:.0f} {tip.real:.0f},{tip.imag:.0f}"
    )


def _node_label(name: str, point: complex) -> str:
    """Write a name along the radius through ``point``, flipped on the left to stay readable."""
    if len(name) > _MAX_LABEL_LENGTH:
        name = "…" + name[-(_MAX_LABEL_LENGTH - 1) :]
    if point.real >= 0:
        side = 1
        anchor = "start"
    else:
        side = -1
        anchor = "end"
    degrees = np.degrees(np.angle(side * point))
    return _text(side * _LABEL_RADIUS, 4, name, anchor, rotation=degrees)


def _sign_class(coef: float) -> str:
    return "up" if coef > 0 else "down"


def _cell_type_class(excitatory_proba: float) -> str:
    if _MAX_INHIBITORY_PROBA < excitatory_proba < _MIN_EXCITATORY_PROBA:
        return "unknown"
    return "up" if excitatory_proba >= _MIN_EXCITATORY_PROBA else "down"


def _points(xs: Array, ys: Array) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))


def _text(
    x: float, y: float, text: str, anchor: str = "middle", rotation: float | None = None
) -> str:
    """Return a text element. ``rotation`` is in degrees, around the origin of the picture."""
    attributes = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
    if rotation is not None:
        attributes += f' transform="rotate({rotation:.1f})"'
    return f"<text {attributes}>{escape(text)}</text>"
