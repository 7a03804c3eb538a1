"""The options that say how to read a file, and the translation of parameter names into flags."""

import re
import shlex
import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace, _ArgumentGroup
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal


def add_file_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="a file, a folder, or several files"
    )


def add_reading_options(parser: ArgumentParser) -> None:
    """Add the options of a command that reads a raster, or spike times that it bins."""
    add = parser.add_argument_group("rasters").add_argument
    add("--index-column", metavar="NAME", help="the column that labels the rows, or the word none")
    add("--subject-column", metavar="NAME", help="the column that says whose each row is")
    add("--value-column", metavar="NAME", help="the column of values in a long table")
    add("--na-values", metavar="999,-9", help="what stands for a gap, besides an empty cell and NA")
    add(
        "--changes",
        action="store_true",
        default=None,
        help="count a unit as active when its level has risen",
    )
    add("--binarize", type=float, metavar="X", help="values above X count as active")
    add(
        "--binarize-sd",
        type=float,
        metavar="K",
        help="values over K standard deviations above their unit's mean count as active",
    )

    add = add_spike_options(parser).add_argument
    add(
        "--bin-width",
        type=float,
        metavar="SECONDS",
        help="read spike times, and put them in bins this wide",
    )
    add(
        "--missing",
        action="store_true",
        default=None,
        help="keep the time in which only some units were observed",
    )
    # read_file looks at these, but only the commands that fit have flags for them.
    parser.set_defaults(covariates=None, covariate_lags=None, subjects=None)


def add_spike_options(parser: ArgumentParser) -> _ArgumentGroup:
    """Add the options of a command that reads spike times, and return the group "spike times"."""
    add = parser.add_argument_group("any file").add_argument
    add("--variable", metavar="NAME", help="the variable, data set, sheet or table to read")
    add("--axes", metavar="trial,spin,time", help="the order of the stored axes; spin means unit")
    add("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    add("--delimiter", type=_unescape_tabs, metavar="CHAR", help="the character between two cells")
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the encoding of a text file, such as cp1250")
    add(
        "--units",
        metavar="N|NAMES",
        help="keep the N most active units, or name them, as in A1_*,u7",
    )
    add("--ignore", metavar="NAMES", help="the columns, variables, files or units to leave out")
    add("--time-column", metavar="NAME", help="the column or variable of times")
    add("--unit-column", metavar="NAME", help="the column or variable of units, or two: A,B")
    add("--trial-column", metavar="NAME", help="the column or variable of trials")

    spike_group = parser.add_argument_group("spike times")
    add = spike_group.add_argument
    add("--start", type=float, metavar="SECONDS", help="leave out the time before this")
    add("--stop", type=float, metavar="SECONDS", help="leave out the time after this")
    add("--time-unit", metavar="UNIT", help="the unit of the times: s, ms, us, ns, min or samples")
    add("--trials", action=BooleanOptionalAction, help="whether to keep only an NWB file's trials")
    add(
        "--trial-window",
        metavar="START,STOP",
        help="the start and stop of trials that each count from their own zero",
    )
    add(
        "--sample-rate",
        type=float,
        metavar="HZ",
        help="the sampling rate, if the times are in samples",
    )
    add("--groups", metavar="good,mua", help="the quality labels to keep (default: all but noise)")
    return spike_group


def _unescape_tabs(text: str) -> str:
    """Read a backslash and a t as a tab, which is awkward to type in a shell."""
    return text.replace(r"\t", "\t")


def given_options(options: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user gave. The others are None in ``options``."""
    values = vars(options)
    return {name: values[name] for name in names if values.get(name) is not None}


def shows_progress(options: Namespace) -> bool:
    return not options.quiet and sys.stderr.isatty()


def subjects_parameter(options: Namespace) -> str | Literal[False] | None:
    """Return ``--subjects`` for an estimator. Readers call any column of subjects "subject"."""
    if options.subjects == "none":
        return False
    return options.subjects if options.subjects in (None, "trials") else "subject"


def flag_of(name: str) -> str:
    """Return the flag that sets an option: ``--bin-width`` for ``bin_width``."""
    return "--" + name.replace("_", "-")


def as_command(paths: Sequence[Path], reader_options: Mapping[str, object]) -> str:
    """Return the ``kiest inspect`` command that reads some files with the options of a reader."""
    words = ["kiest", "inspect", *(f"./{x}" if str(x)[0] == "-" else str(x) for x in paths)]
    for name, value in reader_options.items():
        if isinstance(value, bool):
            words.append(flag_of(name if value else f"no_{name}"))
        elif str(value).startswith("-"):  # By itself, it would be taken for a flag.
            words.append(f"{flag_of(name)}={value}")
        else:
            words += [flag_of(name), str(value)]
    return shlex.join(words)


def say(message: str, options: Namespace) -> None:
    """Print a message of the library, with its parameters written as flags."""
    print(parameters_as_flags(message, options))


def parameters_as_flags(message: str, options: Namespace) -> str:
    """Rewrite a message of the library for the command line.

    "set time_unit=ms" becomes "set --time-unit ms", and "set groups=" becomes "set --groups".
    Hints in parentheses that name the Python readers are removed.
    """
    message = re.sub(r" \(read_(spikes|spins)[^)]*\)", "", message)
    message = message.replace("states=True and fit KineticPotts", "--method potts")
    for name in vars(options):
        flag = flag_of(name)
        message = message.replace(f"{name}=True", flag)
        message = message.replace(f"{name}=False", flag.replace("--", "--no-"))
        message = re.sub(rf"\b{name}=(?=[\w'])", f"{flag} ", message)  # A value follows.
        message = re.sub(rf"\b{name}=", flag, message)
    return message
