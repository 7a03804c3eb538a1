"""Plots of data and fits, as display classes in the style of scikit-learn.

Each ``from_...`` method computes what to show, draws it on the Matplotlib axes ``ax`` (or on a new
figure), and returns the display. The display keeps those axes in ``ax_`` and their figure in
``figure_``, and its ``plot`` method draws it again.
"""

from kiest.plot.comparisons import DiscrepancyDisplay, RecoveryDisplay
from kiest.plot.correlogram import CorrelogramDisplay
from kiest.plot.couplings import CouplingDisplay
from kiest.plot.differences import DifferenceDisplay
from kiest.plot.filters import FilterDisplay
from kiest.plot.modulation import ModulationDisplay
from kiest.plot.network import NetworkDisplay
from kiest.plot.raster import RasterDisplay
from kiest.plot.statistics import StatisticsDisplay
from kiest.plot.tuning import TuningDisplay

__all__ = [
    "CorrelogramDisplay",
    "CouplingDisplay",
    "DifferenceDisplay",
    "DiscrepancyDisplay",
    "FilterDisplay",
    "ModulationDisplay",
    "NetworkDisplay",
    "RasterDisplay",
    "RecoveryDisplay",
    "StatisticsDisplay",
    "TuningDisplay",
]
