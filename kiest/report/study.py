"""Several recordings that are each analysed alone, and reported in one table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from kiest.inspection.decisions import Decision, Decisions, Labels, listed_decisions
from kiest.inspection.tables import with_summary
from kiest.io.multiple_files import distinct_names
from kiest.runtime.extras import require
from kiest.runtime.reporting import warn

if TYPE_CHECKING:
    from pandas import DataFrame


def recording_names(paths: Iterable[str | PathLike[str]]) -> dict[str, Path]:
    """Name each file or folder by as little of its path as tells it apart, fit to name a folder."""
    places = [Path(path).expanduser().resolve() for path in paths]
    names = [re.sub(r"[/\\:]+", "-", name).strip(".-") for name in distinct_names(places).values()]
    if len({name.casefold() for name in names if name}) < len(places):
        raise ValueError("A recording is given twice, or two have the same name. Rename one.")
    return dict(zip(names, places, strict=True))


def decisions_by_recording(
    decisions: Decisions, names: Iterable[str] | None
) -> dict[str | None, DataFrame]:
    """Check some decisions, and divide them among the recordings. None names the only one."""
    decided = listed_decisions(decisions)
    frame = require("pandas", "io").DataFrame(decided, columns=Decision._fields)
    named = set(frame["recording"])
    if names is None:
        if len(named) > 1:
            raise ValueError("The decisions are on several recordings. Give those of this one.")
        return {None: frame}
    names = list(names)
    if "" in named and len(names) > 1:
        raise ValueError("With several recordings, the decisions need a column recording.")
    labels = Labels(names)
    places = [labels.place_of(each.recording) if each.recording else 0 for each in decided]
    if None in places:
        stray = decided[places.index(None)].recording
        warn("recordings", f"Some decisions are on the recording {stray!r}, which was not given.")
    return {name: frame.loc[[place == k for place in places]] for k, name in enumerate(names)}


def study_table(tables: Mapping[str, DataFrame]) -> DataFrame:
    """Put the tables of several recordings one below another, after a column "recording"."""
    joined = require("pandas", "io").concat(tables, names=["recording", None])
    joined = joined.reset_index(level=0).reset_index(drop=True)
    rates = {table.attrs.get("fdr") for table in tables.values()} - {None}
    joined.attrs = {"fdr": max(rates)} if rates else {}
    return with_summary(joined)
