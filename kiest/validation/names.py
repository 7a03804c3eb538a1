"""The one table of what the name of a column, a level or a variable says about it."""

import re
from collections.abc import Iterable
from enum import Enum, auto
from functools import lru_cache


class Kind(Enum):
    """What a name stands for. The kinds of time are in order, from the coarsest."""

    SUBJECT = auto()  # A person or an animal.
    ID = auto()  # Things that are the subjects of a panel, or the units of a long table.
    CONDITION = auto()  # A fact about a subject or a trial.
    TRIAL = auto()
    UNIT = auto()
    CHANNEL = auto()
    POPULATION = auto()  # A set of units, within which their ids may start again.
    WAVE = auto()  # A count of time that may be coarser or finer than a day.
    YEAR = auto()
    QUARTER = auto()
    MONTH = auto()
    WEEK = auto()
    DAY = auto()
    HOUR = auto()
    BEEP = auto()
    TIME = auto()
    STEP = auto()
    ROW = auto()  # A running number.
    TIMELIKE = auto()  # A name such as "time outdoors", which needs values like a clock's too.
    STOP = auto()
    NAMELESS = auto()
    UNKNOWN = auto()


CLOCKS = frozenset(kind for kind in Kind if Kind.WAVE.value <= kind.value <= Kind.ROW.value)

_NUMBER = r"( ?(ids?|no|nr|num|number|idx|index|indices|labels?|names?|code|var))?"
_IN_A_UNIT = r"( (in )?(s|secs?|seconds|ms|msec|milliseconds|[uµμ]s|ns|min|minutes|samples))?"

# The first pattern that fits the whole of a plain name gives its kind.
_PATTERNS = {
    Kind.NAMELESS: r"(unnamed( \d+)*)?",
    Kind.SUBJECT: "(subj|subject|participant|person|patient|user|respondent|student|child|animal"
    f"|mouse|rat|pp){_NUMBER}",
    Kind.CONDITION: "(group|condition|cond|arm|cohort|sex|gender|age|treatment|site|study)"
    + _NUMBER,
    Kind.TRIAL: f"(trial|repeat|sweep|session|block|epoch|segment|episode|run)s?{_NUMBER}",
    Kind.UNIT: "(spike ?)?(unit|clu|cluster|neuron|cell|node|gid|item|variable|question|gene"
    f"|sensor)s?{_NUMBER}",
    Kind.CHANNEL: f"(spike ?)?(electrode|channel|sender)s?{_NUMBER}",
    Kind.POPULATION: f"(population|tetrode|shank|probe|well|electrode group){_NUMBER}",
    Kind.WAVE: f"(wave|visit|period|occasion|round|phase|season|semester|term){_NUMBER}",
    Kind.YEAR: f"(f|fiscal |calendar )?(yearq?|yr){_NUMBER}",
    Kind.QUARTER: f"(f|fiscal )?(quarter|qtr){_NUMBER}",
    Kind.MONTH: f"month{_NUMBER}",
    Kind.WEEK: f"week{_NUMBER}",
    Kind.DAY: f"(study )?(day|date|weekday|datum|yyyymmdd){_NUMBER}",
    Kind.HOUR: f"hour{_NUMBER}|(time|part) of (the )?day|daypart",
    Kind.BEEP: f"(beep|prompt|notification|slot|ping|minute){_NUMBER}",
    Kind.TIME: f"(spi?ke?s? ?|event )?(t|ts|time( ?stamp)?s?|date ?time){_IN_A_UNIT}",
    Kind.STEP: f"(time ?)?(step|frame|bin|sample|point|tick){_NUMBER}",
    Kind.ROW: f"(index|idx|row|obs|observation){_NUMBER}",
    Kind.STOP: f"(offsets?|(stop|end)( time(stamp)?)?){_IN_A_UNIT}",
    Kind.TIMELIKE: "(spi?ke?s? ?)?(t|ts|time(stamp)?|date|step|frame|sample|second|sec|ms|onset"
    "|start)s?( .*)?",
    Kind.ID: "(spike ?)?(p?ids?|labels?|names?|i)|.* (id|key|code)|(country|state|region|county"
    "|city|village|household|family|dyad|couple|school|team|firm|company|bank|store|ticker|symbol"
    f"|gvkey|permno|member|device|station){_NUMBER}",
}


def plain(name: object) -> str:
    """Reduce a name to lower-case words, so that "trialID" and "Trial_id" give "trial id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", "" if name is None else str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


@lru_cache(maxsize=2**15)  # The trials of a list repeat the names of all their units.
def kind_of(name: object) -> Kind:
    """Return what a name stands for."""
    words = plain(name)
    fitting = (kind for kind, pattern in _PATTERNS.items() if re.fullmatch(pattern, words))
    return next(fitting, Kind.UNKNOWN)


def named_as(names: Iterable[object], *kinds: Kind) -> list[int]:
    """Return the indices of the names of one kind: the first of ``kinds`` that any name has."""
    found = [kind_of(name) for name in names]
    best = next((kind for kind in kinds if kind in found), None)
    return [index for index, kind in enumerate(found) if kind is best]


# In a list of spikes. The most specific comes first, so units are preferred to their channels.
SPIKE_UNITS = Kind.UNIT, Kind.CHANNEL, Kind.ID
SPIKE_TIMES = Kind.TIME, Kind.TIMELIKE, Kind.STEP
