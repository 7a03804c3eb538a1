"""A reviewer's decisions on pairs of units, which are kept by the units' labels."""

import re
from collections.abc import Hashable, Iterable
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from kiest.inspection.tables import with_summary
from kiest.io import read_decisions
from kiest.io.tables.decisions import NEEDED_COLUMNS
from kiest.runtime.extras import is_frame
from kiest.runtime.reporting import warn
from kiest.solvers.synapses.verdicts import VERDICTS
from kiest.validation.words import tidy

if TYPE_CHECKING:
    from pandas import DataFrame

Decisions: TypeAlias = "str | PathLike[str] | DataFrame"
ACCEPTED, REJECTED, UNDECIDED = "accepted", "rejected", "undecided"
MERGE_VERDICTS = "duplicates", "split cell"
SYMMETRIC_VERDICTS = *MERGE_VERDICTS, "synchrony", "shared drive"
_SIGNS = {"excitatory": 1, "inhibitory": -1, "": 0}
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0+")


class Decision(NamedTuple):
    """That a pair's ``verdict`` was accepted or rejected. All is text, as in the file."""

    recording: str
    source: str
    target: str
    verdict: str
    sign: str
    called: str
    decision: str


def apply_decisions(table: "DataFrame", decisions: Decisions) -> "DataFrame":
    """Return a copy of a table of edges that follows a review, with the column "decision".

    A rejected synapse is no longer significant, and an accepted one is. To accept another verdict,
    such as "shared drive", is to say that the pair has no synapse. Pairs are matched by their
    labels, so the table may come from a later fit.

    Parameters
    ----------
    table : DataFrame
        From ``edge_table``, or read from ``edges.csv``.
    decisions : path or DataFrame
        The page's ``decisions.csv``. Only source, target and decision are needed, and without a
        column verdict each decision is on a synapse. With a column recording in both tables, a
        decision holds for its own recording.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"source": [1, 2], "target": [2, 1], "significant": True})
    >>> review = pd.DataFrame({"source": [2], "target": [1], "decision": "rejected"})
    >>> apply_decisions(table, review)[["significant", "decision"]].values.tolist()
    [[True, 'undecided'], [False, 'rejected']]
    """
    if not {"source", "target", "significant"} <= set(getattr(table, "columns", ())):
        raise TypeError("apply_decisions takes the table that edge_table(model, spikes) returns.")
    decided = listed_decisions(decisions)
    significant = table["significant"].to_numpy(bool, copy=True)
    outcomes = np.array(table.get("decision", [UNDECIDED] * len(table)), object)
    verdicts = np.array(table.get("verdict", ["synapse"] * len(table)), object)
    signs = np.sign(table.get("coef", np.zeros(len(table))))
    for decision, rows in zip(decided, _rows_of(table, decided), strict=True):
        for row in rows:
            is_accepted = decision.decision == ACCEPTED
            if decision.verdict == "synapse":
                if _SIGNS[decision.sign] * np.asarray(signs)[row] < 0 and significant[row]:
                    continue  # A synapse of the other sign has not been reviewed.
                outcomes[row], significant[row] = decision.decision, is_accepted
            elif decision.verdict == verdicts[row]:
                outcomes[row] = decision.decision
                significant[row] &= not is_accepted
            elif is_accepted and significant[row] and row == rows[0]:
                outcomes[row], significant[row] = REJECTED, False
    return with_summary(table.assign(significant=significant, decision=outcomes))


def listed_decisions(decisions: Decisions) -> list[Decision]:
    """Read and check some decisions, and leave out the pairs that are undecided."""
    frame = decisions if is_frame(decisions) else read_decisions(decisions)  # type: ignore[arg-type]
    frame = frame.rename(columns=lambda name: str(name).strip().lower())  # type: ignore[union-attr]
    if absent := [name for name in NEEDED_COLUMNS if name not in frame]:
        raise ValueError(f"The decisions lack the column {absent[0]!r}.")
    cells = frame.reindex(columns=Decision._fields).astype(object)
    listed: dict[tuple[object, ...], Decision] = {}
    for row in cells.where(cells.notna(), "").itertuples(index=False):
        recording, source, target, *words = (tidy(str(cell)) for cell in row)
        verdict, sign, called, word = (each.lower() for each in words)
        one = Decision(recording, source, target, verdict or "synapse", sign, called, word)
        for name, allowed in (
            ("decision", (ACCEPTED, REJECTED, UNDECIDED, "")),
            ("verdict", VERDICTS),
            ("sign", _SIGNS),
        ):
            if getattr(one, name) not in allowed:
                raise ValueError(
                    f"The {name} of {source} → {target} is {getattr(one, name)!r}, but must be one "
                    f"of {', '.join(filter(None, allowed))}."
                )
        if word in (ACCEPTED, REJECTED) and listed.setdefault(one[:4], one).decision != word:
            raise ValueError(f"The decisions both accept and reject {source} → {target}.")
    return list(listed.values())


class Labels:
    """Finds units by their labels as a file spells them: with an apostrophe, or as 7.0 for 7."""

    def __init__(self, labels: Iterable[Hashable]) -> None:
        texts = [tidy(str(label)) for label in labels]
        self.exact = {text: place for place, text in enumerate(texts)}
        self.plain = {self._plain(text): place for place, text in enumerate(texts)}
        if len(self.plain) < len(self.exact):  # Such as 7 and 007, which only their spelling parts.
            self.plain = {f"'{text}": place for text, place in self.exact.items()}

    def place_of(self, text: str) -> int | None:
        return self.exact.get(text, self.plain.get(text, self.plain.get(self._plain(text))))

    @staticmethod
    def _plain(text: str) -> str:
        text = _WHOLE_NUMBER.sub(r"\1", text) if _WHOLE_NUMBER.fullmatch(text) else text
        return str(int(text)) if text.isdecimal() else text.removeprefix("'")


def _rows_of(table: "DataFrame", decided: list[Decision]) -> list[list[int]]:
    """Return the rows of each decision's pair. A symmetric verdict has the reverse pair's too."""
    units = list(dict.fromkeys([*table["source"].unique(), *table["target"].unique()]))
    place_of = {unit: place for place, unit in enumerate(units)}
    sources, targets = (table[end].map(place_of).to_numpy(int) for end in ("source", "target"))
    labels = Labels(units)
    of_row, of_decision = _recordings(table, decided)
    keys = (of_row * len(units) + sources) * len(units) + targets
    order = np.argsort(keys, kind="stable")
    keys = keys[order]

    found = []
    for decision, recording in zip(decided, of_decision, strict=True):
        source, target = labels.place_of(decision.source), labels.place_of(decision.target)
        rows: list[int] = []
        if source is not None and target is not None and recording is not None:
            ends = [(source, target), (target, source)]
            for first, second in ends[: 1 + (decision.verdict in SYMMETRIC_VERDICTS)]:
                key = (recording * len(units) + first) * len(units) + second
                rows += order[slice(*np.searchsorted(keys, [key, key + 1]))].tolist()
        found.append(rows)
    lost = [decision for decision, rows in zip(decided, found, strict=True) if not rows]
    if lost:
        example = f"such as {lost[0].source} → {lost[0].target}"
        warn(
            "lost decisions",
            f"{len(lost):,} of the {len(decided):,} decisions are on pairs that the table lacks, "
            f"{example}. Were those units merged or left out, or is this another recording?",
        )
    return found


def _recordings(table: "DataFrame", decided: list[Decision]) -> tuple[np.ndarray, list[int | None]]:
    """Number the recording of each row, and of each decision."""
    named = {decision.recording for decision in decided}
    of_row, names = table["recording"].factorize() if "recording" in table else (0, [""])
    if len(names) > 1 and "" in named:
        raise ValueError(
            "The table has several recordings, so the decisions need a column recording too."
        )
    if "recording" not in table and len(named) > 1:
        raise ValueError("The decisions are on several recordings. Choose the rows of this one.")
    labels = Labels(names)
    is_by_name = "recording" in table and "" not in named
    of_decision = [labels.place_of(each.recording) if is_by_name else 0 for each in decided]
    return np.broadcast_to(of_row, len(table)).astype(int), of_decision
