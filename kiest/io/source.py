"""A file that is being read, with the user's options and an account of how it was understood."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kiest.runtime.reporting import warn


class GuessWarning(UserWarning):
    """A reader had to choose, or left something out; the message says what."""


@dataclass
class Source:
    """A path, what it ``contains``, and the ``facts``, ``guesses`` and ``doubts`` of reading it.

    A reader asks for each option where it acts on it, so one that none asked for had no effect.
    """

    path: Path
    options: dict[str, Any] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    others: list[Path] = field(default_factory=list)
    format: str = ""
    contains: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not self.path.exists():
            raise FileNotFoundError(f"There is no file {self.path}.")

    def option(self, name: str) -> Any:
        """Return an option or None, and note that it has had its effect."""
        self.used.add(name)
        return self.options.get(name)

    def part(self, path: Path) -> "Source":
        """Return one of several files that are read together, under the same options."""
        return replace(self, path=path, others=[], contains=[], facts=[])

    def attempt(self) -> "Source":
        """Return this file with an empty account, to try a layout that may not fit."""
        return replace(self.part(self.path), guesses=[])

    def refuse_unused(self) -> None:
        for name, value in self.options.items():
            if value is not None and name not in self.used:
                raise self.error(
                    f"{name}= has no effect on this file ({self.format}). Leave it out."
                )

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.path}: {problem}")

    def is_spike_times(self, what: str = "it holds spike times") -> ValueError:
        """Return the refusal to read spike times as a raster."""
        return self.error(f"{what}, which need bin_width= (read_spikes, then bin_spikes).")

    def is_raster(self, what: str = "it holds a raster") -> ValueError:
        """Return the refusal to read a raster as spike times."""
        return self.error(f"{what}, and not spike times. Fit it without bin_width= (read_spins).")

    def warn_of_guesses(self) -> None:
        if notes := dict.fromkeys(self.guesses + self.doubts):
            warn("guess", f"{self.path}: {' '.join(notes)}", GuessWarning)

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Turn whatever another library raises on a damaged file into one clear error."""
        try:
            yield
        except (ImportError, PermissionError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            if "pickle" in cause.lower() or "Python objects" in cause:
                raise self.error(
                    "it holds pickled objects, which are never loaded, or is no NumPy file. Save "
                    "plain arrays of numbers."
                ) from None
            raise self.error(f"it is truncated, damaged or not {kind} ({cause}).") from error
