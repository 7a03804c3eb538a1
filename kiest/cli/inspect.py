"""``kiest inspect``: say what is in a file and how it would be read, without fitting it."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable

from kiest.cli.options import add_file_argument, add_reading_options, given_options
from kiest.cli.reading import open_file, print_how_read, read_file, summarise
from kiest.data.rasters.validation import read_trials
from kiest.io.readers import spikes_of, spins_of
from kiest.io.source import Source

_MAX_NAMES = 40  # Enough to recognise a file, without filling the terminal.


def add_options(parser: ArgumentParser) -> None:
    add_file_argument(parser)
    add_reading_options(parser)


def run(options: Namespace) -> None:
    """Try the file as spike times and then as a raster, and describe the first that works."""
    if given_options(options, "bin_width", "start", "stop"):
        read_file(options)  # This bins the spikes as ``kiest fit`` would, and describes the result.
        return

    spike_source = open_file(options, as_spikes=True)
    try:
        trains = spikes_of(spike_source)
    except ValueError as error:
        spike_problem = _message_without_path(error, spike_source)
    else:
        print_how_read(spike_source, options)
        _print_contents(spike_source)
        _print_names("Units", trains)
        print("These are spike times: use kiest synapses, or kiest fit with --bin-width.")
        return

    raster_source = open_file(options, as_spikes=False)
    try:
        spins = spins_of(raster_source)
        trials = read_trials(spins, binarize=options.binarize, allow_missing=True)
    except ValueError as error:
        raster_problem = _message_without_path(error, raster_source)
    else:
        print_how_read(raster_source, options)
        _print_contents(raster_source)
        print(f"  {summarise(trials)}")
        if trials.names is not None:
            _print_names("Units", trials.names)
        print("This is a raster: use kiest fit.")
        return

    _print_contents(spike_source if spike_source.contains else raster_source)
    if raster_problem == spike_problem:
        raise raster_source.error(spike_problem)
    raise raster_source.error(f"{spike_problem} As a raster: {raster_problem}")


def _message_without_path(error: ValueError, source: Source) -> str:
    return str(error).removeprefix(f"{source.path}: ")


def _print_contents(source: Source) -> None:
    distinct_contents = dict.fromkeys(source.contains)
    _print_names("Contents", distinct_contents)


def _print_names(title: str, labels: Iterable[object]) -> None:
    names = [str(label) for label in labels]
    if not names:
        return
    listing = ", ".join(names[:_MAX_NAMES])
    if len(names) > _MAX_NAMES:
        listing += f", and {len(names) - _MAX_NAMES:,} more"
    print(f"  {title}: {listing}")
