"""Displays as in scikit-learn: each draws on ``ax``, and keeps ``ax_`` and ``figure_``."""

from kiest.plot.comparisons import DiscrepancyDisplay, RecoveryDisplay, StatisticsDisplay
from kiest.plot.correlogram import CorrelogramDisplay
from kiest.plot.couplings import CouplingDisplay, NetworkDisplay
from kiest.plot.raster import RasterDisplay

__all__ = [
    "CorrelogramDisplay",
    "CouplingDisplay",
    "DiscrepancyDisplay",
    "NetworkDisplay",
    "RasterDisplay",
    "RecoveryDisplay",
    "StatisticsDisplay",
]
