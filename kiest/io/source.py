"""A file that is being read, with the user's options and an account of how it was understood."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kiest.io.name_patterns import fits_any
from kiest.io.record import as_list
from kiest.io.roles import UNUSED, Role, Use
from kiest.runtime.reporting import warn

if TYPE_CHECKING:
    from kiest.io.tables.column_roles import RowLabels

_MAX_CAUSE_LENGTH = 200  # The characters of another library's message that an error quotes.
_MOST_SUGGESTIONS = 2


class GuessWarning(UserWarning):
    """A reader had to choose, or left something out; the message says what."""


class UnclearFileError(ValueError):
    """A file could be read in several ways, or in none without help.

    Attributes
    ----------
    problem, paths, choices
        What is unclear, the files, and for each way to read them the options that it takes.
    """

    problem: str
    paths: list[Path]
    choices: Sequence[Mapping[str, object]]


class RasterFileError(ValueError):
    """A file that was to be read as spike times holds a raster."""


@dataclass
class Source:
    """A file or folder, the options for reading it, and the account that the readers add to.

    A reader calls ``option`` where it acts on an option, so one that no reader asked for had no
    effect. To look at an option without acting on it, a reader uses ``options`` or ``is_set``.

    Attributes
    ----------
    path, others
        The file or folder, and any further files of the same recording.
    options, used
        The user's options by name, and the names of those that have had an effect.
    format
        The format's name, once ``recognise`` has set it.
    roles
        The use of each variable, column, sheet or file that was seen in it.
    matched
        The patterns of the option ``ignore`` that have fitted something.
    row_labels
        The columns that label a raster's rows, by which covariates are joined to it.
    facts
        Sentences on how it was read, which only the command line prints.
    guesses
        Sentences on each choice that the file did not settle. They go into a ``GuessWarning``.
    doubts
        Sentences on what looks wrong in the result. They go into the same warning.
    """

    path: Path
    options: dict[str, Any] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    others: list[Path] = field(default_factory=list)
    format: str = ""
    roles: dict[str, Use] = field(default_factory=dict)
    matched: set[str] = field(default_factory=set)
    row_labels: "list[RowLabels]" = field(default_factory=list)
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

    def is_set(self, *names: str) -> bool:
        """Test whether the user gave any of these options, without marking them as used."""
        return any(self.options.get(name) is not None for name in names)

    def part(self, path: Path) -> "Source":
        """Return one of several files that are read together.

        It has its own roles and facts, and shares the options and warnings of this source.
        """
        return replace(self, path=path, others=[], roles={}, facts=[], row_labels=[])

    def attempt(self) -> "Source":
        """Return this file with its own facts and guesses, to try a layout that may not fit."""
        return replace(self.part(self.path), guesses=[])

    def adopt(self, attempt: "Source") -> None:
        """Take over the account of an attempt that succeeded."""
        self.facts += attempt.facts
        self.guesses += attempt.guesses
        for name, use in attempt.roles.items():
            self.holds(name, use.size)
            if use.role != Role.LEFT_OUT or use.reason != UNUSED.reason:
                self.assign(name, use.role, use.reason)

    def holds(self, name: str, size: str = "") -> None:
        """Note a part of the file. It counts as left out until a reader gives it a role."""
        self.roles.setdefault(name, UNUSED._replace(size=size))

    def assign(self, names: str | Iterable[str], role: Role, reason: str = "") -> None:
        """Give one or more parts a role. One that is left out needs a ``reason``."""
        for name in [names] if isinstance(names, str) else names:
            self.roles[name] = Use(role, reason, self.roles.get(name, UNUSED).size)

    def is_ignored(self, name: str) -> bool:
        """Test whether the option ``ignore`` names a part or a unit, and note that if so."""
        patterns = as_list(self.option("ignore") or [])
        fitting = {pattern for pattern in patterns if fits_any(name, [pattern])}
        self.matched |= fitting
        if fitting:
            self.assign(name, Role.LEFT_OUT, "ignore= names it")
        return bool(fitting)

    def check_options_used(self) -> None:
        """Raise ``ValueError`` if an option was given that no reader acted on."""
        for name, value in self.options.items():
            if value is not None and name not in self.used:
                raise self.error(
                    f"{name}= has no effect on this file ({self.format}). Leave it out."
                )
        for pattern in as_list(self.options.get("ignore") or []):
            if pattern not in self.matched:
                raise self.error(f"nothing in it fits {pattern!r}. Take that out of ignore=.")

    def error(self, problem: str) -> ValueError:
        """Return an error that names this file."""
        return ValueError(f"{self.path}: {problem}")

    def unclear(
        self, problem: str, reader: str, choices: Sequence[Mapping[str, object]]
    ) -> ValueError:
        """Return an error that offers the likeliest calls of a ``reader``, given their options."""
        paths = [self.path, *self.others]
        where = repr(list(map(str, paths)) if self.others else str(self.path))
        given = {name: value for name, value in self.options.items() if value is not None}
        given.pop("covariates", None)  # That is the fit's option, and no reader's.
        choices = [given | dict(choice) for choice in choices[:_MOST_SUGGESTIONS]]
        calls = [
            ", ".join([where, *(f"{name}={value!r}" for name, value in options.items())])
            for options in choices
        ]
        offer = " or ".join(f"{reader}({call})" for call in calls)
        error = UnclearFileError(f"{self.path}: {problem}" + (f" Try {offer}." if calls else ""))
        error.problem = f"{self.path}: {problem}"
        error.paths = paths
        error.choices = choices
        return error

    def spike_times_error(self, finding: str = "it holds spike times") -> ValueError:
        """Return the error for spike times that were to be read as a raster."""
        return self.error(f"{finding}, which need bin_width= (read_spikes, then bin_spikes).")

    def raster_error(self, finding: str = "it holds a raster") -> ValueError:
        """Return the error for a raster that was to be read as spike times."""
        problem = f"{finding}, and not spike times. Fit it without bin_width= (read_spins)."
        return RasterFileError(*self.error(problem).args)

    def warn_of_guesses(self) -> None:
        """Give one ``GuessWarning`` with each distinct sentence, if there are any."""
        sentences = dict.fromkeys(self.guesses + self.doubts)
        if sentences:
            warn("guess", f"{self.path}: {' '.join(sentences)}", GuessWarning)

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Turn whatever another library raises on a damaged file into one clear error.

        ``kind`` says what the file should have been, such as "a MAT file".
        """
        try:
            yield
        except (ImportError, PermissionError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:_MAX_CAUSE_LENGTH]
            if "pickle" in cause.lower() or "Python objects" in cause:
                raise self.error(
                    "it holds pickled objects, which are never loaded, or is no NumPy file. Save "
                    "plain arrays of numbers."
                ) from None
            raise self.error(f"it is truncated, damaged or not {kind} ({cause}).") from error
