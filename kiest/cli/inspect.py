"""``kiest inspect``: say what is in a file and how it would be read, without fitting it."""

from argparse import ArgumentParser, Namespace

from kiest.cli.options import add_file_argument, add_reading_options, given_options
from kiest.cli.potts import read_states
from kiest.cli.reading import (
    listing,
    open_file,
    print_how_read,
    read_file,
    summarise,
    warn_if_all_active,
)
from kiest.data.rasters.validation import read_trials
from kiest.io.readers import spikes_of, spins_of
from kiest.io.roles import Role
from kiest.io.source import RasterFileError, Source, UnclearFileError

_ONLY_FOR_RASTERS = "index_column", "subject_column", "value_column", "changes", "binarize"


def add_options(parser: ArgumentParser) -> None:
    add_file_argument(parser)
    add_reading_options(parser)
    parser.add_argument("--states", action="store_true", help="read it as --method potts does")
    parser.set_defaults(shows_roles=True)


def run(options: Namespace) -> None:
    """Try the file as spike times and then as a raster, and describe the first that works."""
    if options.states:
        read_states(options)
        return
    if given_options(options, "bin_width", "start", "stop", "binarize_sd"):
        # This prepares the data as ``kiest fit`` would, and describes the result.
        read_file(options)
        return

    failures: list[tuple[Source, ValueError]] = []
    for as_spikes in (False,) if given_options(options, *_ONLY_FOR_RASTERS) else (True, False):
        source = open_file(options, as_spikes)
        try:
            if as_spikes:
                _describe_spikes(source, options)
            else:
                _describe_raster(source, options)
        except RasterFileError:
            continue  # That is no fault here, and the next reading is as a raster.
        except ValueError as error:
            failures.append((source, error))
        else:
            return

    roles = max((source.roles for source, _ in failures), key=len)
    if roles:
        print(f"  Contents: {listing(f'{name} {use.size}'.strip() for name, use in roles.items())}")
    raise _combined(failures)


def _describe_spikes(source: Source, options: Namespace) -> None:
    trains = spikes_of(source)
    print_how_read(source, options)
    print(f"  The units are {listing(trains)}.")
    print("These are spike times: use kiest synapses, or kiest fit with --bin-width.")


def _describe_raster(source: Source, options: Namespace) -> None:
    spins = spins_of(source)
    print_how_read(source, options)
    trials = read_trials(spins, binarize=options.binarize, allow_missing=True)
    print(f"  {summarise(trials)}")
    warn_if_all_active(trials)
    unit_parts = [name for name, use in source.roles.items() if use.role == Role.UNITS]
    if trials.names is not None and list(map(str, trials.names)) != unit_parts:
        print(f"  The units are {listing(trials.names)}.")
    print("This is a raster: use kiest fit.")


def _combined(failures: list[tuple[Source, ValueError]]) -> ValueError:
    """Return one error with the problem of each reading, and the ways forward of either."""
    problems = [
        str(getattr(error, "problem", error)).removeprefix(f"{source.path}: ")
        for source, error in failures
    ]
    source, _ = failures[-1]
    problem = " As a raster: ".join(dict.fromkeys(problems))
    offers = [error.choices for _, error in failures if isinstance(error, UnclearFileError)]
    return source.unclear(problem, "", next(filter(None, offers), []))
