"""Say what is in a file and how it would be read, without fitting it."""

from argparse import ArgumentParser, Namespace
from typing import Any

from kiest.cli import reading
from kiest.data.rasters.validation import read_trials
from kiest.io.readers import spikes_of, spins_of

_MOST_NAMES = 40


def add_options(parser: ArgumentParser) -> None:
    reading.add_file_argument(parser)
    reading.add_reading_options(parser)


def _listed(title: str, names: list[Any]) -> None:
    rest = f", and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
    if names:
        print(f"  {title}: {', '.join(map(str, names[:_MOST_NAMES]))}{rest}")


def run(options: Namespace) -> None:
    if any(getattr(options, name) is not None for name in ("bin_width", "start", "stop")):
        reading.read_file(options)
        return
    refusals: list[str] = []
    contents: list[str] = []
    for as_spikes in True, False:
        source = reading.open_file(options, as_spikes)
        try:
            data = (spikes_of if as_spikes else spins_of)(source)
            if not as_spikes:
                trials = read_trials(data, binarize=options.binarize, allow_missing=True)
        except ValueError as error:
            refusals.append(str(error).removeprefix(f"{source.path}: "))
            contents = contents or source.contains
            continue
        reading.say_how(source, options)
        _listed("Contents", list(dict.fromkeys(source.contains)))
        if as_spikes:
            _listed("Units", list(data))
            print("These are spike times: use kiest synapses, or kiest fit with --bin-width.")
        else:
            print(f"  {reading.summary(trials)}")
            _listed("Units", [] if trials.names is None else list(trials.names))
            print("This is a raster: use kiest fit.")
        return
    _listed("Contents", list(dict.fromkeys(contents)))
    as_raster = f" As a raster: {refusals[1]}" * (refusals[0] != refusals[1])
    raise source.error(refusals[0] + as_raster)
