"""Whose each row of a raster is: a person's, an animal's or a session's."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from kiest.data.bits import Bits
from kiest.data.checksum import checksum
from kiest.runtime.types import Array

EACH_TRIAL = "trials"  # The value of ``subjects`` that makes each trial a subject.
# That, or the names of labels. None takes the subjects that the labels name, and False takes none.
SubjectChoice: TypeAlias = str | Sequence[str] | Literal[False] | None


def stated_labels(subjects: SubjectChoice) -> tuple[str, ...]:
    """Return the names of the columns or levels that a choice of subjects states."""
    if not subjects or subjects == EACH_TRIAL:
        return ()
    return (subjects,) if isinstance(subjects, str) else tuple(subjects)


@dataclass(frozen=True)
class Subjects:
    """The subjects of some rows.

    Attributes
    ----------
    of_row
        The index of each row's subject.
    labels
        What the user calls each subject. Trials are called by their numbers.
    keys
        The text by which a fitted model recognises each subject in other data. A trial has no
        name, so it is recognised by a checksum of its entries.
    """

    of_row: Array
    labels: Array
    keys: Array

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: slice | Array) -> "Subjects":
        return replace(self, of_row=self.of_row[rows])

    @classmethod
    def of_trials(cls, states: Bits, bounds: Array) -> "Subjects":
        """Make a subject of the rows between each two ``bounds``."""
        numbers = np.arange(len(bounds) - 1)
        keys = [
            f"trial of {stop - start} rows with the checksum {checksum(states.packed[start:stop])}"
            for start, stop in pairwise(bounds.tolist())
        ]
        return cls(np.repeat(numbers, np.diff(bounds)), numbers, np.array(keys))

    @classmethod
    def of_labels(cls, values: Array, name: Hashable) -> "Subjects":
        """Read the label of each row, from the column ``name``. The labels come out sorted."""
        # Only the first row of each run needs to be looked at.
        try:
            run_starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
            firsts = values[run_starts]
            has_gaps = any(label is None or label != label for label in firsts)
        except TypeError:  # pandas refuses to compare its NA.
            has_gaps = True
        if has_gaps:
            raise ValueError(f"Some rows have no subject in {name!r}. Fill it in, or drop them.")
        if firsts.dtype == object:
            firsts = np.array(firsts.tolist())
        if firsts.dtype.kind == "f" and (firsts == np.rint(firsts)).all():
            firsts = firsts.astype(np.int64)  # Subject 7.0 of one table is subject 7 of another.
        labels, of_run = np.unique(firsts, return_inverse=True)
        of_row = np.repeat(of_run, np.diff(run_starts, append=len(values)))
        return cls(of_row, labels, labels.astype(str))


class Stretches(list[object]):
    """A list of stretches that were cut from trials, which remembers the trial of each.

    With ``subjects="trials"``, all the stretches of one trial then belong to one subject.
    """

    def __init__(self, stretches: Iterable[object] = (), of_trial: Array | None = None) -> None:
        super().__init__(stretches)
        self.of_trial = of_trial
