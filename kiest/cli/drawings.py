"""The pictures in the page of synapses, as SVG."""

from html import escape
from typing import Any

import numpy as np

from kiest.runtime.types import Array

_MOST_LABELS = 60


def sign_class(value: float) -> str:
    return "up" if value > 0 else "down"


def _type_class(excitatory: float) -> str:
    return "unknown" if 0.1 < excitatory < 0.9 else sign_class(excitatory - 0.5)


def _points(x: Array, y: Array) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True))


def _text(x: float, y: float, words: Any, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(str(words))}</text>'


def correlogram(lags: Array, counts: Array, background: Array, fitted: Array, sign: float) -> str:
    """Draw counts over lags in seconds, with their fit."""
    width, height, left = 250, 76, 34
    edges, top = np.linspace(left, left + width, len(lags) + 1), max(counts.max(), fitted.max(), 1)
    middles, zero = (edges[1:] + edges[:-1]) / 2, left + width / 2
    bars, smooth, whole = (height - (height - 4) * v / top for v in (counts, background, fitted))
    outline = _points(np.repeat(edges, 2), np.r_[height, np.repeat(bars, 2), height])
    return (
        f'<svg width="{left + width}" height="{height + 14}" class="{sign_class(sign)}" role="img" '
        f'aria-label="correlogram"><polygon class="counts" points="{outline}"/>'
        f'<line class="axis" x1="{zero}" x2="{zero}" y2="{height}"/>'
        f'<polyline class="fitted" points="{_points(middles, whole)}"/>'
        f'<polyline class="background" points="{_points(middles, smooth)}"/>'
        + _text(left - 3, 12, f"{top:.0f}", "end")
        + _text(left - 3, height, 0, "end")
        + _text(left, height + 12, f"−{1000 * lags[-1]:.3g}", "start")
        + _text(zero, height + 12, 0)
        + _text(left + width, height + 12, f"{1000 * lags[-1]:.3g} ms", "end")
        + "</svg>"
    )


def _histogram(layers: dict[str, Array], edges: Array, label: str) -> str:
    """Stack the counts of each class of values."""
    counts = {name: np.histogram(values, edges)[0] for name, values in layers.items()}
    top, x = np.sum([*counts.values()], axis=0).max(initial=1), np.linspace(40, 460, len(edges))
    parts, floor = [], np.full(len(edges) - 1, 130.0)
    for name, numbers in counts.items():
        floor -= (heights := 120 * numbers / top)
        parts += [
            f'<rect class="mark {name}" x="{x[k]:.1f}" y="{floor[k]:.1f}" '
            f'width="{x[1] - x[0] - 1:.1f}" height="{heights[k]:.1f}"/>'
            for k in np.flatnonzero(numbers)
        ]
    parts += [_text(40 + 84 * k, 145, f"{edges[-1] * k / 5:.3g}") for k in range(6)]
    parts += [_text(34, 18, top, "end"), _text(34, 130, 0, "end"), _text(250, 162, label)]
    axis = '<line class="axis" x1="40" x2="460" y1="130" y2="130"/>'
    return f'<svg viewBox="0 0 480 170">{axis}{"".join(parts)}</svg>'


def delays(found: Any, max_delay: float) -> str:
    """Draw how many synapses of each sign have each delay."""
    ms = np.minimum(found["delay"], max_delay) * 1000
    layers = {"up": ms[found["coef"] > 0], "down": ms[found["coef"] < 0]}
    return _histogram(layers, np.linspace(0, 1000 * max_delay, 26), "delay (ms)")


def cell_types(excitatory: Array) -> str:
    """Draw how many units have each chance of being excitatory."""
    classes = np.array(list(map(_type_class, excitatory)))
    layers = {name: excitatory[classes == name] for name in ("up", "down", "unknown")}
    return _histogram(layers, np.linspace(0, 1, 21), "chance of being excitatory")


def network(units: Array, excitatory: Array, found: Any) -> str:
    """Draw the units on a circle, with an arrow for each edge."""
    angles = 2 * np.pi * np.arange(len(units)) / len(units) - np.pi / 2
    points, radius = 190 * np.exp(1j * angles), min(6, 500 / len(units))
    indices, largest = dict(zip(units, points, strict=True)), found["coef"].abs().max()
    parts = [
        f'<marker id="{name}" class="{name}" viewBox="0 0 8 8" refX="8" refY="4" orient="auto" '
        'markerWidth="8" markerHeight="8" markerUnits="userSpaceOnUse">'
        '<path class="mark" d="M0,1L8,4L0,7z"/></marker>'
        for name in ("up", "down")
    ]
    for source, target, coef in zip(found["source"], found["target"], found["coef"], strict=True):
        start, end, name = indices[source], indices[target], sign_class(coef)
        bend = (start + end) / 3.2 + 0.08j * (end - start)
        end += radius * (bend - end) / abs(bend - end)
        parts.append(
            f'<path class="edge {name}" stroke-width="{0.6 + 2 * abs(coef) / largest:.1f}" '
            f'marker-end="url(#{name})" d="M{start.real:.0f},{start.imag:.0f}Q{bend.real:.0f},'
            f'{bend.imag:.0f} {end.real:.0f},{end.imag:.0f}">'
            f"<title>{escape(f'{source} → {target}')}</title></path>"
        )
    for number, (unit, point) in enumerate(indices.items()):
        parts.append(
            f'<circle class="mark {_type_class(excitatory[number])}" cx="{point.real:.1f}" '
            f'cy="{point.imag:.1f}" r="{radius:.1f}"><title>{escape(str(unit))}</title></circle>'
        )
        if not number % -(-len(units) // _MOST_LABELS):
            side = 1 if point.real >= 0 else -1
            turn = f' transform="rotate({np.degrees(np.angle(side * point)):.1f})"'
            name = str(unit) if len(str(unit)) < 10 else f"…{str(unit)[-8:]}"
            parts.append(_text(200 * side, 4, name, "start" if side > 0 else "end", turn))
    return f'<svg viewBox="-260 -260 520 520" id="network">{"".join(parts)}</svg>'
