"""Several files, or a folder of them, as one recording."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from kiest.data.time_spans import merged, shared_time
from kiest.data.unit_labels import natural_order
from kiest.io.file_names import file_stem, file_suffix
from kiest.io.positions import ELECTRODE_SPACING, Places, optional_positions
from kiest.io.record import STOP_MARGIN, Record
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.roles import Role
from kiest.validation.spikes.absent_units import long_absence
from kiest.validation.spikes.unit_facts import NEIGHBOURS_WITHIN

_MAX_EMPTY_FILE_BYTES = 1000  # This leaves room for a few comments and a header.
_N_FILES_SHOWN = 5
# With so many spikes, the first and the last show to about a per cent when a file begins and ends.
_FEWEST_SPIKES_OF_A_PROBE = 1000
_LEAST_SHARE_OF_A_SESSION = 0.9
# Simulators leave other files beside those with these suffixes, which hold nothing but spikes.
_SUFFIXES_OF_SPIKES = ".gdf", ".spk", ".spikes"


def files_in(source: Source) -> list[Path]:
    """Return a folder's files with its commonest suffix, in their natural order."""
    paths = [
        path for path in source.path.iterdir() if path.is_file() and not path.name.startswith(".")
    ]
    if not paths:
        raise source.error("the folder holds no file. Name the folder or the file inside it.")
    for path in paths:
        source.holds(path.name)
    paths = [path for path in paths if not source.is_ignored(path.name)] or paths
    counts = Counter(sorted(map(file_suffix, paths)))  # Sorting breaks ties the same way anywhere.
    commonest, _ = counts.most_common(1)[0]
    suffix = next((each for each in _SUFFIXES_OF_SPIKES if each in counts), commonest)
    chosen = [
        path for path in paths if file_suffix(path) == suffix and path.stem.lower() != "readme"
    ]
    # NEST's recorders write a header, which the other files of a simulation lack.
    recorded = [path for path in chosen if suffix == ".dat" and _has_nest_header(path)]
    chosen = recorded or chosen
    skipped = sorted(path.name for path in set(paths) - set(chosen))
    if not chosen:
        raise source.error("the folder holds no recording. Name the folder or the file inside it.")
    if skipped:
        kind = f"{suffix} files" if suffix else "files without a suffix"
        kind = "files with NEST's header" if recorded else kind
        source.assign(skipped, Role.LEFT_OUT, f"only the {kind} are read")
        source.guesses.append(
            f"Only its {kind} were read, and not {', '.join(skipped[:_N_FILES_SHOWN])}."
        )
    return sorted(chosen, key=lambda path: natural_order(path.name))


def _has_nest_header(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(16).startswith((b"# NEST", b"sender\t"))


def is_empty(path: Path) -> bool:
    """Test for a file with only comments and a header, as NEST leaves for a silent thread."""
    if path.is_dir() or path.stat().st_size > _MAX_EMPTY_FILE_BYTES:
        return False
    lines = [line for line in path.read_bytes().splitlines() if line.strip()[:1] not in (b"", b"#")]
    return not lines or (len(lines) == 1 and lines[0].startswith((b"sender", b"time")))


def join_records(source: Source, contents: Mapping[Path, Record | None]) -> Record:
    """Join files that hold different units, or the same units one stretch after another.

    ``contents`` has the record of each file, or None for an empty one.
    """
    records = _fill_in_empty_files(contents)
    if any(record.trials is not None for record in records.values()):
        raise source.error("files with trials cannot be joined. Read one at a time.")
    with_units = [record for record in records.values() if record.trains]
    # The rates are compared as text, so that NaN equals NaN.
    if len({str(record.rate) for record in with_units}) > 1:
        if source.is_set("sample_rate", "time_unit") or not all(
            record.rate and record.rate > 0 for record in with_units
        ):
            raise source.error("its files state different units of time. Read one at a time.")
        # Each probe has a clock of its own.
        records = {path: record.in_seconds() for path, record in records.items()}
        with_units = [record for record in records.values() if record.trains]
    source.facts.append(f"{len(records)} files were read as one recording.")

    files_of_unit: dict[Hashable, list[Path]] = {}
    for path, record in records.items():
        for unit in record.trains:
            files_of_unit.setdefault(unit, []).append(path)
    spans = {path: _span(record) for path, record in records.items()}
    are_consecutive = _are_consecutive(files_of_unit, spans)
    ids_clash = not are_consecutive and any(len(paths) > 1 for paths in files_of_unit.values())
    every_span = np.vstack(list(spans.values()))
    if len(every_span) > 1 and len(merged(every_span)) == len(every_span):
        counts = [{unit: len(t) for unit, t in each.trains.items()} for each in with_units]
        if absence := long_absence(counts):
            raise source.error(
                f"its files follow one another in time, but have different units: {absence[0]!r} "
                "is absent from one, for far longer than its rate allows. Read one at a time."
            )
    if are_consecutive:
        source.guesses.append("They follow one another in time, so each was taken for a stretch.")
    elif ids_clash:
        _require_one_session(source, records)
        source.guesses.append(
            "They overlap in time, so equal ids were taken for different units. If each is a "
            "recording of its own, read one at a time (--each)."
        )

    if ids_clash:
        records = _set_probes_apart(source, records)

    first = with_units[0] if with_units else Record({})
    joined = Record({}, first.rate, first.rate_from)
    names = distinct_names(list(records))
    for path, record in records.items():
        for unit in record.trains:
            label = unit
            if ids_clash:
                label = names[path] if len(record.trains) == 1 else f"{names[path]}-{unit}"
                if label in joined.trains:
                    raise source.error(f"two of its units would be {label!r}. Rename a file.")
            _append_unit(joined, label, record, unit)
    joined.trains = {unit: joined.trains[unit] for unit in sorted(joined.trains, key=natural_order)}
    if joined.positions:
        # One file may have more coordinates than another, so they are checked again together.
        places = Places(joined.positions, "the files")
        joined.positions = optional_positions(source, lambda: places)

    valid = [record.valid for record in records.values() if record.valid is not None]
    if are_consecutive:
        stretches = valid if len(valid) == len(records) else list(spans.values())
        joined.valid = merged(np.vstack(stretches))
    elif valid:
        joined.valid = shared_time(valid)
    return joined


def _require_one_session(source: Source, records: dict[Path, Record]) -> None:
    """Refuse files of several units each that do not start and end together, as probes do."""
    times = [each.all_times() for each in records.values() if len(each.trains) > 1]
    times = [each for each in times if len(each) >= _FEWEST_SPIKES_OF_A_PROBE]
    if len(times) < 2:
        return
    whole = max(each.max() for each in times) - min(each.min() for each in times)
    share = min(np.ptp(each) for each in times) / max(whole, np.finfo(float).tiny)
    if share < _LEAST_SHARE_OF_A_SESSION:
        raise source.error(
            f"its files have the same ids, and one covers only {share:.0%} of their time. So they "
            "are separate recordings: read one at a time (--each)."
        )


def _set_probes_apart(source: Source, records: dict[Path, Record]) -> dict[Path, Record]:
    """Move the units of each file sideways, if they would lie among those of the earlier files.

    Each probe counts its positions from an origin of its own. Left as they are, the units of two
    probes would pass for neighbours.
    """
    moved = dict(records)
    left, right = np.inf, -np.inf  # The range of the first coordinate in the earlier files.
    for path, record in records.items():
        if not record.positions:
            continue
        across = np.array([position[0] for position in record.positions.values()])
        gap = max(across.min() - right, left - across.max())
        if gap <= NEIGHBOURS_WITHIN:
            shift = right + ELECTRODE_SPACING - across.min()
            positions = {
                unit: np.array([position[0] + shift, *position[1:]])
                for unit, position in record.positions.items()
            }
            moved[path] = replace(record, positions=positions)
            across += shift
            source.guesses.append(
                "Their positions overlap, so they were taken for different probes, and placed "
                f"{ELECTRODE_SPACING:g} µm apart."
            )
        left = min(left, across.min())
        right = max(right, across.max())
    return moved


def _fill_in_empty_files(contents: Mapping[Path, Record | None]) -> dict[Path, Record]:
    """Give each empty file a record.

    Among files that are each named for their one unit, an empty file is a silent unit. Otherwise
    it adds no unit.
    """
    filled = {path: record for path, record in contents.items() if record is not None}
    rate = next((record.rate for record in filled.values()), None)
    is_file_per_unit = all(_is_named_for_unit(path, record) for path, record in filled.items())
    records = {}
    for path in contents:
        if path in filled:
            records[path] = filled[path]
        elif is_file_per_unit:
            records[path] = Record({file_stem(path): np.empty(0)}, rate)
        else:
            records[path] = Record({}, rate)
    return records


def _is_named_for_unit(path: Path, record: Record) -> bool:
    units = list(record.trains)
    return len(units) == 1 and str(units[0]) in (file_stem(path), *path.name.split("."))


def _span(record: Record) -> Array:
    """Return one interval from the first spike to the last, or none if there is no spike."""
    times = record.all_times()
    if not len(times):
        return np.empty((0, 2))
    return np.array([[times.min(), times.max() + STOP_MARGIN]])


def _are_consecutive(files_of_unit: dict[Hashable, list[Path]], spans: dict[Path, Array]) -> bool:
    """Test that a unit is in several files, and that no unit's files overlap in time.

    Files without a common unit may overlap: a simulator's threads run at the same time, but each
    unit is in only one file of each run.
    """
    file_groups = {tuple(paths) for paths in files_of_unit.values()}
    group_spans = [np.vstack([spans[path] for path in paths]) for paths in file_groups]
    if not any(len(intervals) > 1 for intervals in group_spans):
        return False
    return all(
        len(merged(intervals)) == len(intervals) for intervals in group_spans if len(intervals)
    )


def distinct_names(paths: list[Path]) -> dict[Path, str]:
    """Name each file by its stem, or else by the parts of its path that the others lack."""
    stems = [path.name if path.is_dir() else file_stem(path) for path in paths]
    if len(set(stems)) == len(paths):
        return dict(zip(paths, stems, strict=True))
    parts = [path.absolute().parts for path in paths]
    shared = set.intersection(*map(set, parts))
    names = ["-".join(part for part in each if part not in shared) for each in parts]
    if len(set(names)) < len(names) or not all(names):
        names = [path.as_posix() for path in paths]
    return dict(zip(paths, names, strict=True))


def _append_unit(joined: Record, label: Hashable, record: Record, unit: Hashable) -> None:
    """Add what ``record`` has for ``unit`` to what ``joined`` has under ``label``."""
    train = record.trains[unit]
    earlier_spikes = joined.trains.get(label, train[:0])
    joined.trains[label] = np.concatenate([earlier_spikes, train])
    if record.quality is not None:
        if joined.quality is None:
            joined.quality = {}
        joined.quality[label] = record.quality.get(unit, "")
    if unit in record.positions:
        joined.positions[label] = record.positions[unit]
    for every, own in (joined.observed, record.observed), (joined.bouts, record.bouts):
        if unit in own:
            every[label] = np.vstack([every.get(label, np.empty((0, 2))), own[unit]])
