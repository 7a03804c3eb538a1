"""What the name of a column or a variable says about it."""

import re
from collections.abc import Iterable

import numpy as np

from kiest.data.rasters.row_labels import plain

_ID = r"( ?(ids?|labels?|names?|numbers?|no|idx|index|indices))?"
TIME = re.compile(r"(spi?ke?s? ?)?(t|ts|time(stamp)?s?|samples?|seconds|sec|ms)( .*)?")
# From the most specific: a file with units and channels is sorted by unit.
UNITS = [
    re.compile(rf"(spike ?)?({words})s?{_ID}")
    for words in (
        "unit|clu|cluster|neuron|cell|node|gid",
        "electrode|channel|sender",
        "id|label|name|i",
    )
]
GROUP = re.compile(rf"(population|tetrode|shank|probe|well|electrode group){_ID}")
RATE = re.compile(
    r"(spi?ke? ?)?(fs|sr|sfreq|srate|fsample|sa ra|sampl(e|ing) ?(rate|freq(uency)?))( hz)?"
)
UNKNOWN_SAMPLE_RATE = np.nan  # So many in a second that the file does not say.
PER_SECOND = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minutes"), 1 / 60),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e9),
    **dict.fromkeys(
        ("sample", "samples", "ticks", "frames", "index", "indexes", "indices"), UNKNOWN_SAMPLE_RATE
    ),
}


def matching(names: Iterable[str], patterns: list[re.Pattern[str]]) -> list[int]:
    """Return the places of the names that fit the first pattern that any of them fits."""
    words = list(map(plain, names))
    found = ([k for k, name in enumerate(words) if p.fullmatch(name)] for p in patterns)
    return next(filter(None, found), [])


def stated_rate(name: str) -> float | None:
    """Return the units of time in a second, if a name such as "Time (ms)" gives them."""
    return next((PER_SECOND[w] for w in reversed(plain(name).split()) if w in PER_SECOND), None)
