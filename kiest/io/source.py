"""A file that is being read, with an account of how it was understood."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from kiest.runtime.reporting import warn

_FORMATS = {".mat": "MAT", ".npy": "NumPy", ".npz": "NumPy", ".nwb": "NWB"}


class GuessWarning(UserWarning):
    """A reader had to choose, or left something out; the message says what."""


@dataclass
class Source:
    """A path, the ``facts`` that were found in it, and the ``guesses`` that were made."""

    path: Path
    facts: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not self.path.exists():
            raise FileNotFoundError(f"There is no file {self.path}.")

    @property
    def format(self) -> str:
        return "Phy" if self.path.is_dir() else _FORMATS.get(self.path.suffix.lower(), "text")

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.path}: {problem}")

    def warn_of_guesses(self) -> None:
        if self.guesses:
            warn("guess", f"{self.path}: {' '.join(self.guesses)}", GuessWarning)

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Turn whatever another library raises on a damaged file into one clear error."""
        try:
            yield
        except (ImportError, PermissionError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            if "pickle" in cause.lower() or "Python objects" in cause:
                raise self.error(
                    "it holds pickled objects, which are never loaded, or is no NumPy file. Save "
                    "plain arrays of numbers."
                ) from None
            raise self.error(f"it is truncated, damaged or not {kind} ({cause}).") from error
