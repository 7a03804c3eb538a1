"""Where the units of a network are drawn."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from kiest.plot import NetworkDisplay
from kiest.plot.layout import lay_out


def test_units_on_one_electrode_or_without_a_position_are_drawn_apart():
    positions = np.repeat(20.0 * np.arange(5), 4)[:, None]
    positions[-3:] = np.nan
    points = lay_out(20, np.zeros((0, 2), int), positions).points
    assert pdist(points).min() > 0.01
    assert (points[-3:, 1] > points[:-3, 1].max()).all()


def test_without_positions_the_connected_ones_of_400_units_are_drawn_apart():
    synapses = np.random.default_rng(0).permutation(400)[:300].reshape(-1, 3)
    synapses = np.vstack([synapses[:, :2], synapses[:, 1:], synapses[:60, 0].reshape(-1, 2)])
    points = lay_out(400, synapses, None).points
    assert np.flatnonzero(np.isfinite(points[:, 0])).tolist() == np.unique(synapses).tolist()
    assert pdist(points[np.unique(synapses)]).min() > 0.01


@pytest.mark.parametrize("positions", [None, {k: (k % 2 * 30, 10 * k) for k in range(400)}])
def test_arrows_between_neighbours_are_longer_than_their_heads_at_a_journals_width(positions):
    ax = Figure(figsize=(3.4, 3.4), dpi=72).subplots()
    edges = [(0, 2, 1.0), (2, 0, -1.0)]
    display = NetworkDisplay(range(400), edges, positions=positions, colors={"2": "red"}).plot(ax)
    ax.figure.draw_without_rendering()
    boxes = [arrow.get_window_extent() for arrow in display.arrows_]
    assert all(min(box.size) > 6 for box in boxes)
    assert np.abs(boxes[0].get_points() - boxes[1].get_points()).max() > 6
    assert display.nodes_.get_facecolors()[:3, 0].tolist() == [0, 0, 1]
    heights = display.nodes_.get_offsets()[:, 1]
    assert (np.diff(heights) > 0).all() == (positions is not None)
