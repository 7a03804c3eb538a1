"""Several recordings that are each analysed alone, and reported in one table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from kiest.inspection.decisions import Decision, Decisions, Labels, listed_decisions
from kiest.inspection.tables import with_summary
from kiest.io.file_names import file_stem
from kiest.io.multiple_files import distinct_names
from kiest.runtime.extras import require
from kiest.runtime.reporting import warn

if TYPE_CHECKING:
    from pandas import DataFrame


def recording_names(paths: Iterable[str | PathLike[str]]) -> dict[str, Path]:
    """Name each file or folder by as little of its path as tells it apart, fit to name a folder."""
    places = [Path(path).expanduser().resolve() for path in paths]
    # Only files with the same stem need more, so that a further file renames no others.
    names = [
        distinct_names([other for other in places if file_stem(other) == file_stem(place)])[place]
        for place in places
    ]
    names = [re.sub(r"[/\\:]+", "-", name).strip(".-") for name in names]
    if len({name.casefold() for name in names if name}) < len(places):
        raise ValueError("A recording is given twice, or two have the same name. Rename one.")
    return dict(zip(names, places, strict=True))


def decisions_by_recording(
    decisions: Decisions, paths: Iterable[str | PathLike[str]], each: bool
) -> dict[str | None, DataFrame]:
    """Check some decisions, and divide them among the recordings at some ``paths``.

    Unless ``each`` is a recording of its own, they are one, whose name is None.
    """
    decided = listed_decisions(decisions)
    frame = require("pandas", "io").DataFrame(decided, columns=Decision._fields)
    named = set(frame["recording"])
    if not each:
        words = _as_words("/".join(str(Path(path).resolve()) for path in paths))
        own = {x for x in named if not x or _as_words(x.lstrip("'")) in words}
        if len(own) != min(len(named), 1):
            raise ValueError(
                f"The decisions are on the recording(s) {', '.join(sorted(named))}. Give only "
                "those of this one, without the column recording."
            )
        return {None: frame[frame["recording"].isin(own)]}
    names = list(recording_names(paths))
    if "" in named and len(names) > 1:
        raise ValueError("With several recordings, the decisions need a column recording.")
    labels = Labels(names)
    places = [labels.place_of(each.recording) if each.recording else 0 for each in decided]
    if None in places:
        stray = decided[places.index(None)].recording
        fault = f"decisions are on a recording such as {stray!r}, which is not among {names}."
        if not any(place is not None for place in places):
            raise ValueError(f"All the {fault}")
        warn("recordings", f"Some {fault}")
    return {name: frame.loc[[place == k for place in places]] for k, name in enumerate(names)}


def _as_words(text: str) -> str:
    return re.sub(r"[/\\:.]+", "-", f"/{text}/")


def study_table(tables: Mapping[str, DataFrame]) -> DataFrame:
    """Put the tables of several recordings one below another, after a column "recording"."""
    joined = require("pandas", "io").concat(tables, names=["recording", None])
    joined = joined.reset_index(level=0).reset_index(drop=True)
    rates = {table.attrs.get("fdr") for table in tables.values()} - {None}
    joined.attrs = {"fdr": max(rates)} if rates else {}
    return with_summary(joined)
