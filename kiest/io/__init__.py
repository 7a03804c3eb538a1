"""Reading recordings from a lab's files, and storing fitted models."""

from kiest.io.readers import (
    read_cell_types,
    read_covariates,
    read_decisions,
    read_positions,
    read_spikes,
    read_spins,
)
from kiest.io.source import GuessWarning, RasterFileError, UnclearFileError
from kiest.io.storage.model_file import load_model, save_model

__all__ = [
    "GuessWarning",
    "RasterFileError",
    "UnclearFileError",
    "load_model",
    "read_cell_types",
    "read_covariates",
    "read_decisions",
    "read_positions",
    "read_spikes",
    "read_spins",
    "save_model",
]
