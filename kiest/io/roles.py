"""What each column, variable or file of a recording is used for."""

from enum import StrEnum
from typing import NamedTuple


class Role(StrEnum):
    """The uses that a part of a file can have."""

    UNITS = "units"
    VALUES = "values"  # The one column of a long table that says whether a unit was active.
    TIME = "time"
    TRIAL = "trial"
    SUBJECT = "subject"
    COVARIATE = "covariate"
    DETAILS = "details"  # The units' names, positions or quality, or the rate of the clock.
    LEFT_OUT = "left out"


class Use(NamedTuple):
    """A part's role, the reason if it was left out, and its size if a message should show that."""

    role: Role
    reason: str = ""
    size: str = ""


UNUSED = Use(Role.LEFT_OUT, "the recording does not need it")
