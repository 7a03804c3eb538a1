"""Reading recordings from a lab's files, and storing fitted models."""

from kiest.io.readers import read_spikes, read_spins
from kiest.io.source import GuessWarning
from kiest.io.storage.model_file import load_model, save_model

__all__ = ["GuessWarning", "load_model", "read_spikes", "read_spins", "save_model"]
