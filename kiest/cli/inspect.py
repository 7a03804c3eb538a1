"""``kiest inspect``: say what is in a file and how it would be read, without fitting it."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable

from kiest.cli.options import add_file_argument, add_reading_options, given_options
from kiest.cli.reading import RASTER_OPTIONS, read_file, read_trains
from kiest.io import RasterFileError, UnclearFileError

_MOST_UNITS = 40  # Enough to recognise a file, without filling the terminal.


def add_options(parser: ArgumentParser) -> None:
    add_file_argument(parser)
    add_reading_options(parser)
    help_ = "read it as --method potts does"
    parser.add_argument("--states", action="store_const", const="potts", dest="method", help=help_)


def run(options: Namespace) -> None:
    """Try the file as spike times and then as a raster, and describe the first that works."""
    failures = []
    if not given_options(
        options, *RASTER_OPTIONS, "method", "bin_width", "binarize", "binarize_sd"
    ):
        try:
            _list_units(read_trains(options))
        except RasterFileError:
            pass  # That is no fault here, and the next reading is as a raster.
        except ValueError as error:
            failures.append(error)
        else:
            print("These are spike times: use kiest synapses, or kiest fit with --bin-width.")
            return
    try:
        data = read_file(options)
    except ValueError as error:
        raise _combined([*failures, error], options) from None
    _list_units([] if data.names is None else data.names)
    if options.bin_width is None:
        print(f"This is a raster: use kiest fit{' --method potts' * bool(options.method)}.")


def _list_units(units: Iterable[object]) -> None:
    names = list(map(str, units))
    if names:
        rest = f", and {len(names) - _MOST_UNITS:,} more" if len(names) > _MOST_UNITS else ""
        print(f"  The units are {', '.join(names[:_MOST_UNITS])}{rest}.")


def _combined(failures: list[ValueError], options: Namespace) -> ValueError:
    """Return one error with the problem of each reading, and the ways forward of either."""
    notes = [note for error in failures for note in getattr(error, "__notes__", [])]
    if notes:
        print(f"  {max(notes, key=len)}")
    first, *others = (str(getattr(error, "problem", error)) for error in failures)
    others = [text.removeprefix(f"{options.files[0]}: ") for text in others if text != first]
    error = UnclearFileError(" As a raster: ".join([first, *others]))
    offers = [each.choices for each in failures if isinstance(each, UnclearFileError)]
    error.paths = options.files
    error.choices = next(filter(None, offers), [])
    return error
