"""What the name of a column or a variable says about it.

The patterns apply to names that ``plain`` has reduced to lower-case words, so "SpikeTimes" and
"spike_times" are both "spike times".
"""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from kiest.data.rasters.row_labels import normalised_name

_ID_SUFFIX = r"( ?(ids?|labels?|names?|numbers?|no|idx|index|indices))?"


def _id_pattern(words: str) -> re.Pattern[str]:
    return re.compile(rf"(spike ?)?({words})s?{_ID_SUFFIX}")


TIME = re.compile(r"(spi?ke?s? ?)?(t|ts|time(stamp)?s?|samples?|seconds|sec|ms)( .*)?")
CHANNEL = _id_pattern("electrode|channel|sender")
# The most specific comes first, so a file with both units and channels is split by unit.
UNIT_PATTERNS = (
    _id_pattern("unit|clu|cluster|neuron|cell|node|gid"),
    CHANNEL,
    _id_pattern("id|label|name|i"),
)
# A set of units, within which their ids may start again.
GROUP = re.compile(rf"(population|tetrode|shank|probe|well|electrode group){_ID_SUFFIX}")
SAMPLE_RATE = re.compile(
    r"(spi?ke? ?)?(fs|sr|sfreq|srate|fsample|sa ra|sampl(e|ing) ?(rate|freq(uency)?))( hz)?"
)

_SUFFIXES = re.compile(r"\.[A-Za-z]\w*(\.(gz|bz2|xz))?$")

# The rate of times that are known to be samples, when nothing says how many make a second.
UNKNOWN_SAMPLE_RATE = np.nan
# How many of each unit of time make a second.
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


def matching_indices(names: Iterable[str], *patterns: re.Pattern[str]) -> list[int]:
    """Return the indices of the names that fit a pattern, using the first pattern that any fits."""
    plain_names = [normalised_name(name) for name in names]
    for pattern in patterns:
        indices = [index for index, name in enumerate(plain_names) if pattern.fullmatch(name)]
        if indices:
            return indices
    return []


def fits_any(name: str, patterns: Iterable[str]) -> bool:
    """Test a name against patterns such as "A1_*". A name such as "x[0]" also fits itself."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def file_stem(path: Path) -> str:
    """Return a file's name without its suffixes. The dots of a date or a number start none."""
    return _SUFFIXES.sub("", path.name) or path.name


def file_suffix(path: Path) -> str:
    """Return what ``file_stem`` takes off, in lower case."""
    return path.name.removeprefix(file_stem(path)).lower()


def rate_in_name(name: str) -> float | None:
    """Return the units of time in a second, if a name such as "Time (ms)" gives them."""
    for word in reversed(normalised_name(name).split()):
        if word in PER_SECOND:
            return PER_SECOND[word]
    return None
