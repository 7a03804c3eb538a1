"""A file that is being read, with the user's options and an account of how it was understood."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from kiest.io.options import as_list, fits_any
from kiest.validation.labels import UnclearTableError
from kiest.validation.roles import Role, SpikeTimesError
from kiest.validation.words import Locate, in_memory

_MAX_CAUSE_LENGTH = 200  # The characters of another library's message that an error quotes.
_MOST_SUGGESTIONS = 2
_MOST_NAMES = 40  # Enough to recognise a file, without filling the terminal.


class GuessWarning(UserWarning):
    """A reader had to choose, or left something out; the message says what."""


class FileError(ValueError):
    """An error whose message names its file."""


class UnclearFileError(FileError):
    """A file could be read in several ways, or in none without help.

    Attributes
    ----------
    problem, paths, choices
        What is unclear, the files, and for each way to read them the options that it takes.
    """

    problem: str
    paths: list[Path]
    choices: Sequence[Mapping[str, object]]


class RasterFileError(FileError):
    """A file that was to be read as spike times holds a raster."""


class Use(NamedTuple):
    """A part's role, the reason if it was left out, and its size if a message should show that."""

    role: Role
    reason: str = ""
    size: str = ""


UNUSED = Use(Role.LEFT_OUT, "the recording does not need it")


def listing(labels: Iterable[object]) -> str:
    """Return the first of some labels, and the number of the rest."""
    names = [str(label) for label in labels]
    rest = f", and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + rest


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
    locate
        Says on which line a row of its table stands.
    facts
        Sentences on how it was read, which only ``explain`` is given.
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
    locate: Locate = in_memory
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
        return replace(self, path=path, others=[], roles={}, facts=[])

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

    def leave_out(self, names: Iterable[str], reason: str, is_guess: bool = False) -> None:
        """Note why some parts are not used. A guess is also worth a warning."""
        for name in names:
            self.assign(name, Role.LEFT_OUT, reason)
            if is_guess:
                self.guesses.append(f"Column {name!r} was left out: {reason}.")

    def contents(self) -> str:
        """Return the first of the file's parts, with their sizes, for a message."""
        return listing(f"{name} {use.size}".strip() for name, use in self.roles.items())

    def account(self) -> Iterator[str]:
        """Yield lines on how the file was read, and on the role of each of its parts."""
        yield f"Read {self.path} ({self.format})."
        yield from (f"  {fact}" for fact in dict.fromkeys(self.facts))
        yield from (f"  Guess: {guess}" for guess in dict.fromkeys(self.guesses))
        names_by_use: dict[tuple[Role, str], list[str]] = {}
        for name, use in self.roles.items():
            names_by_use.setdefault(use[:2], []).append(f"{name} {use.size}".strip())
        for role, reason in sorted(names_by_use, key=lambda use: list(Role).index(use[0])):
            names = listing(names_by_use[role, reason])
            yield f"  {f'{role.capitalize()}:':<10} {names}" + (f" ({reason})" if reason else "")

    def is_ignored(self, name: str) -> bool:
        """Test whether the option ``ignore`` names a part or a unit, and note that if so."""
        patterns = as_list(self.option("ignore"))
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
        for pattern in as_list(self.options.get("ignore")):
            if pattern not in self.matched:
                raise self.error(f"nothing in it fits {pattern!r}. Take that out of ignore=.")

    def error(self, problem: str) -> ValueError:
        """Return an error that names this file."""
        return FileError(f"{self.path}: {problem}")

    def unclear(
        self, problem: str, reader: str, choices: Sequence[Mapping[str, object]]
    ) -> ValueError:
        """Return an error that offers the likeliest calls of a ``reader``, given their options."""
        paths = [self.path, *self.others]
        where = repr(list(map(str, paths)) if self.others else str(self.path))
        given = {name: value for name, value in self.options.items() if value is not None}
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

    @contextmanager
    def naming_itself(self) -> Iterator[None]:
        """Make any ``ValueError`` name this file, and the options that would help."""
        try:
            yield
        except FileError:
            raise
        except UnclearTableError as error:
            problem = error.problem if error.choices else str(error)
            raise self.unclear(problem, "read_spins", error.choices) from None
        except SpikeTimesError:
            raise self.spike_times_error("this is a list of spike times") from None
        except ValueError as error:
            raise self.error(str(error)) from None
        except MemoryError as error:
            raise self.error(f"it is too large for the memory that is left. {error}") from None

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Turn whatever another library raises on a damaged file into one clear error.

        ``kind`` says what the file should have been, such as "a MAT file".
        """
        try:
            yield
        except (ImportError, PermissionError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:_MAX_CAUSE_LENGTH]
            if "pickle" in cause.lower() or "Python objects" in cause:
                raise self.error(
                    "it holds pickled objects, which are never loaded, or is no NumPy file. Save "
                    "plain arrays of numbers."
                ) from None
            raise self.error(f"it is truncated, damaged or not {kind} ({cause}).") from error
