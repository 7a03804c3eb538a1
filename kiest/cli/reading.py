"""Reading the files that a command was given, and printing how they were understood."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kiest.cli import covariates
from kiest.cli.options import flag_of, given_options, parameters_as_flags, subjects_parameter
from kiest.data.rasters.coding import gaps_as_nan
from kiest.data.rasters.containers import RasterAdapter, RasterInput
from kiest.data.rasters.covariates import ColumnChoice
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import read_trials
from kiest.data.spikes.observed import observed_spans
from kiest.data.spikes.trains import SpikeTrains
from kiest.io.name_patterns import fits_any
from kiest.io.readers import open_source, spikes_of, spins_of
from kiest.io.record import as_list
from kiest.io.roles import Role
from kiest.io.signals import Signals
from kiest.io.source import Source
from kiest.preprocessing import ActiveUnitSelector, bin_spikes
from kiest.runtime.arguments import check_count
from kiest.runtime.reporting import warn

# The options that are passed on to the readers, by the kind of data that they apply to.
_ANY_FILE_OPTIONS = (
    *("variable", "axes", "header", "delimiter", "decimal", "encoding"),
    *("time_column", "unit_column", "trial_column", "ignore"),
)
RASTER_OPTIONS = "index_column", "subject_column", "value_column", "changes"
SPIKE_OPTIONS = (
    "time_unit",
    "sample_rate",
    "trials",
    "trial_window",
    "groups",
)
_MAX_NAMES = 40  # Enough to recognise a file, without filling the terminal.


def open_file(options: Namespace, as_spikes: bool) -> Source:
    """Return the files, with the options for reading them as spike times or as a raster."""
    specific_options = SPIKE_OPTIONS if as_spikes else RASTER_OPTIONS
    reader_options = given_options(options, *_ANY_FILE_OPTIONS, *specific_options)
    if not as_spikes and getattr(options, "subjects", None) not in (None, "trials", "subject"):
        reader_options.setdefault("subject_column", options.subjects)
    # Readers choose units by name. The most active units can only be chosen after reading.
    unit_names = options.units if _n_units_to_keep(options) is None else None
    return open_source(options.files, **reader_options, units=unit_names)


def read_trains(options: Namespace) -> SpikeTrains:
    """Read spike times, and keep the time and the units that the options ask for."""
    trains = _read_spikes(options)
    if given_options(options, "start", "stop"):
        trains = _crop(trains, options.start, options.stop)
    n_units = _n_units_to_keep(options)
    if n_units is not None:
        by_activity = sorted(trains, key=lambda unit: len(trains[unit]), reverse=True)
        most_active = by_activity[:n_units]
        trains = trains.of_units([unit for unit in trains if unit in most_active])
    if given_options(options, "start", "stop", "units"):
        print(f"  Kept: {len(trains):,} units and {trains.n_spikes:,} spikes.")
    return trains


def read_file(options: Namespace) -> Trials:
    """Read a raster or, with ``--bin-width``, read spike times and bin them. Add any covariates."""
    _refuse_inapplicable_options(options)
    signals = covariates.read_covariate_file(options)
    if signals is not None:
        print_how_read(signals.table.source, options)
    is_binned = options.bin_width is not None
    trials = _read_binned_spikes(options, signals) if is_binned else _read_raster(options, signals)
    print(f"  {summarise(trials)}")
    if is_binned and trials.n_rows < 2:
        raise ValueError(f"--bin-width {options.bin_width:g} gives a single bin. Is it in seconds?")

    n_units = _n_units_to_keep(options)
    if n_units is not None:
        selector = ActiveUnitSelector(n_units=n_units).fit(replace(trials, covariates=None))
        trials = trials.of_units(selector.get_support(indices=True))
        print(f"  Kept: {summarise(trials)}")
    return trials


def print_how_read(source: Source, options: Namespace) -> None:
    """Print what the reader learned, guessed and left out, and warn of what looked wrong."""
    print(f"Read {source.path} ({source.format}).")
    for fact in dict.fromkeys(source.facts):
        print(f"  {parameters_as_flags(fact, options)}")
    for guess in dict.fromkeys(source.guesses):
        print(f"  Guess: {parameters_as_flags(guess, options)}")
    print_roles(source, options)
    for message in source.doubts:
        warn("reading", message)


def print_roles(source: Source, options: Namespace) -> None:
    """Print the parts that were left out, and why. ``kiest inspect`` shows the other roles too."""
    names_by_use: dict[tuple[Role, str], list[str]] = {}
    for name, use in source.roles.items():
        names_by_use.setdefault((use.role, use.reason), []).append(f"{name} {use.size}".strip())
    shown_roles = list(Role) if getattr(options, "shows_roles", False) else [Role.LEFT_OUT]
    for shown in shown_roles:
        for (role, reason), names in names_by_use.items():
            if role == shown:
                why = f" ({parameters_as_flags(reason, options)})" if reason else ""
                print(f"  {f'{role.capitalize()}:':<10} {listing(names)}{why}")


def listing(labels: Iterable[object]) -> str:
    """Return the first of some labels, and the number of the rest."""
    names = [str(label) for label in labels]
    rest = f", and {len(names) - _MAX_NAMES:,} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + rest


def warn_if_all_active(trials: Trials) -> None:
    if trials.n_active.sum() == trials.n_observed().sum():
        warn(
            "all active",
            "Every entry is active. For ratings or measurements, choose a threshold with "
            "binarize=. For levels such as prices, take their changes from step to step with "
            "changes=True.",
        )


def summarise(trials: Trials) -> str:
    """Describe the size of the data, their activity, their gaps and their covariates."""
    n_observed = trials.n_observed().sum()
    active_fraction = trials.n_active.sum() / max(n_observed, 1)
    text = (
        f"{trials.n_spins:,} units, {trials.n_rows:,} steps in {trials.n_trials:,} trial(s), "
        f"{active_fraction:.2%} active"
    )
    if trials.missing is not None:
        missing_fraction = 1 - n_observed / (trials.n_rows * trials.n_spins)
        text += f", {missing_fraction:.2%} missing"
    if trials.subjects is not None:
        text += f", {len(trials.subjects):,} subjects"
    text += "."
    if trials.covariates is not None:
        names = ", ".join(map(str, trials.covariates.names))
        text += f" Covariates: {names}."
    return text


def _n_units_to_keep(options: Namespace) -> int | None:
    """Return ``--units`` if it is a number, and None if it is absent or lists names."""
    if options.units is None or not options.units.lstrip("-").isdecimal():
        return None
    n_units = int(options.units)
    check_count("--units", n_units)
    return n_units


def _refuse_inapplicable_options(options: Namespace) -> None:
    """Refuse an option for spike times if a raster is to be read, and the reverse."""
    if options.bin_width is None:
        inapplicable = given_options(options, *SPIKE_OPTIONS, "start", "stop", "missing")
        reason = "is for spike times, which need --bin-width"
    else:
        inapplicable = given_options(options, *RASTER_OPTIONS, "binarize", "binarize_sd")
        reason = "is for rasters, which take no --bin-width"
    if inapplicable:
        first_name = next(iter(inapplicable))
        raise ValueError(f"{flag_of(first_name)} {reason}.")


def _read_spikes(options: Namespace) -> SpikeTrains:
    source = open_file(options, as_spikes=True)
    trains = spikes_of(source)
    print_how_read(source, options)
    return trains


def _crop(trains: SpikeTrains, start: float | None, stop: float | None) -> SpikeTrains:
    """Keep the observed time from ``start`` to ``stop``, by default the first and last spike."""
    spans, _ = observed_spans(trains, start, stop, None)
    first_spike, last_spike = trains.span()
    after_last_spike = np.nextafter(last_spike, np.inf)  # An interval excludes its own end.
    intervals = []
    for span_start, span_stop in spans:
        interval_start = first_spike if span_start is None else span_start
        interval_stop = after_last_spike if span_stop is None else span_stop
        intervals.append([interval_start, interval_stop])
    return trains.within(np.array(intervals, float))


def _read_binned_spikes(options: Namespace, signals: Signals | None) -> Trials:
    trains = _read_spikes(options)
    spins = bin_spikes(
        trains,
        bin_width=options.bin_width,
        start=options.start,
        stop=options.stop,
        missing=bool(options.missing),
        sparse=True,
    )
    names = np.array([str(unit) for unit in trains], object)
    trials = replace(read_trials(spins, allow_missing=True), names=names)
    trials = read_trials(trials, allow_missing=True, subjects=subjects_parameter(options))
    if signals is None:
        return trials
    if options.missing:  # The bins then cover all the time in which any unit was observed.
        trains = trains.at_any_time()
    return covariates.attach_to_binned_spikes(trials, trains, signals, options)


def _read_raster(options: Namespace, signals: Signals | None) -> Trials:
    source = open_file(options, as_spikes=False)
    # If --covariates does not name a file, it names columns of the raster.
    column_patterns = options.covariates if signals is None else None
    if column_patterns and source.options["units"]:
        source.options["units"] += f",{column_patterns}"  # The reader must not drop those columns.
    source.options["covariates"] = column_patterns
    source.option("covariates")
    spins = spins_of(source)
    if column_patterns:
        patterns = as_list(column_patterns)
        source.assign([name for name in source.roles if fits_any(name, patterns)], Role.COVARIATE)
    print_how_read(source, options)

    columns = covariates.match_columns(spins, column_patterns) if column_patterns else None
    binarize = options.binarize
    if options.binarize_sd is not None:
        if binarize is not None:
            raise ValueError("Choose one of --binarize and --binarize-sd.")
        spins = _standardised(spins, columns)
        binarize = options.binarize_sd
    subjects = subjects_parameter(options)
    if subjects == "subject" and Role.SUBJECT not in (use.role for use in source.roles.values()):
        raise ValueError(
            "--subjects found no column of subjects. Name it, as in --subjects person, or use "
            "--subjects trials if each trial or file is a subject."
        )
    trials = read_trials(
        spins, binarize=binarize, allow_missing=True, covariates=columns, subjects=subjects
    )
    warn_if_all_active(trials)
    if signals is None:
        return trials
    return covariates.attach_to_raster(trials, source.row_labels, signals)


def _standardised(spins: object, covariates: ColumnChoice | None) -> object:
    """Return each unit's values in standard deviations from its mean, over all the trials."""
    rasters = RasterInput.of(spins).split_columns(covariates)

    def values_of(part: RasterAdapter) -> np.ma.MaskedArray:
        return np.ma.masked_invalid(gaps_as_nan(part.read(slice(None))).astype(np.float32))

    values = np.ma.vstack([values_of(part) for part in rasters.parts])
    mean = values.mean(axis=0, dtype=float)
    deviation = values.std(axis=0, dtype=float).filled(0)
    deviation[deviation == 0] = np.inf  # A constant unit lies at its mean throughout.
    return rasters.map(
        lambda part: part.like(((values_of(part) - mean) / deviation).filled(np.nan))
    )
