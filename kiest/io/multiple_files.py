"""Several files, or a folder of them, as one recording."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from kiest.data.time_spans import merged, shared_time
from kiest.data.unit_labels import natural_order
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.types import Array


def files_in(source: Source) -> list[Path]:
    """Return a folder's files of its commonest kind, in their natural order."""
    paths = [p for p in source.path.iterdir() if p.is_file() and not p.name.startswith(".")]
    if not paths:
        raise source.error("the folder holds no file. Name the folder or the file inside it.")
    suffix = Counter(sorted(path.suffix.lower() for path in paths)).most_common(1)[0][0]
    kept = [p for p in paths if p.suffix.lower() == suffix and p.stem.lower() != "readme"]
    if others := sorted(path.name for path in paths if path not in kept):
        source.guesses.append(
            f"Only its {suffix} files were read, and not {', '.join(others[:5])}."
        )
    return sorted(kept, key=lambda path: natural_order(path.name))


def is_empty(path: Path) -> bool:
    """Test for a file with nothing in it but comments and a header, as an idle thread leaves."""
    if path.is_dir() or path.stat().st_size > 1000:
        return False
    lines = [line for line in path.read_bytes().splitlines() if line.strip()[:1] not in (b"", b"#")]
    return not lines or (len(lines) == 1 and lines[0].startswith((b"sender", b"time")))


def _span(record: Record) -> Array:
    """Return a row with the first and last spike, or no row."""
    times = np.concatenate([[], *record.trains.values()])
    return np.array([[times.min(), times.max() + 1e-9]]) if len(times) else np.empty((0, 2))


def join_records(source: Source, records: dict[Path, Record]) -> Record:
    """Join files that hold different units, or the same units one stretch after another."""
    if any(record.trials is not None for record in records.values()):
        raise source.error("files with trials cannot be joined. Read one at a time.")
    if len({str(record.rate) for record in records.values() if record.trains}) > 1:
        raise source.error("its files state different units of time. Read one at a time.")
    source.facts.append(f"{len(records)} files were read as one recording.")
    first = next((record for record in records.values() if record.trains), Record({}))
    joined = Record({}, first.rate, first.rate_from)
    counts = Counter(unit for record in records.values() for unit in record.trains)
    spans = {path: _span(record) for path, record in records.items()}
    shared = max(counts.values(), default=0) > 1
    # A simulator's threads overlap in time, but each id is in one file of each run.
    homes = {tuple(p for p in records if unit in records[p].trains) for unit in counts}
    own = [np.vstack([spans[path] for path in paths]) for paths in homes]
    follow = any(len(s) > 1 for s in own) and all(len(merged(s)) == len(s) for s in own if len(s))
    if follow:
        source.guesses.append("They follow one another in time, so each was taken for a stretch.")
    elif shared:
        source.guesses.append("They overlap in time, so equal ids were taken for different units.")
    for path, record in records.items():
        for unit, train in record.trains.items():
            alone = len(record.trains) == 1
            label: Any = (
                unit if follow or not shared else path.stem if alone else f"{path.stem}-{unit}"
            )
            joined.trains[label] = np.concatenate([joined.trains.get(label, train[:0]), train])
            if record.quality is not None:
                joined.quality = (joined.quality or {}) | {label: record.quality.get(unit, "")}
            if unit in record.observed:
                joined.observed[label] = np.vstack(
                    [joined.observed.get(label, np.empty((0, 2))), record.observed[unit]]
                )
    valid = [record.valid for record in records.values() if record.valid is not None]
    if follow:
        joined.valid = merged(np.vstack(valid if len(valid) == len(records) else [*spans.values()]))
    elif valid:
        joined.valid = shared_time(valid)
    joined.trains = {u: joined.trains[u] for u in sorted(joined.trains, key=natural_order)}
    return joined
