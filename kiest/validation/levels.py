"""Which of a table's labels say whose a row is, which name its trial, and which is its clock.

The names and the sets of labels decide, so the order of the rows does not matter. That order is
consulted only where the labels have no names, or do not tell the rows apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kiest.data.rows import mostly_repeats
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.labels import Label, UnclearTableError, joint_codes, n_distinct
from kiest.validation.names import CLOCKS, Kind, plain
from kiest.validation.ticks import is_hole, readings, tick_of
from kiest.validation.words import Locate, in_memory, look_alikes

# Labels tell the rows apart if they have this share of all the combinations. The rest allows for
# rows that were exported twice.
NEARLY_ALL = 0.95
_MOST_PARTS_OF_A_DAY = 24
_MOST_CHANGES = 0.8  # As a share of the steps.
_MOST_DAYS = 31
_PARTS_OF_A_YEAR = {Kind.MONTH: 12, Kind.QUARTER: 4}
_WHOSE = Kind.SUBJECT, Kind.ID
_RENAME = 'Name the levels or columns "subject", "trial" and "time", as with rename_axis.'
# Of several clocks that each tell the rows apart, the first of these kinds is the time. A counter
# is better than a timestamp, since a beep may be answered late.
_PREFERRED = Kind.BEEP, Kind.STEP, Kind.TIME


class Levels(NamedTuple):
    """The labels that are used. Any other only describes the rows.

    Attributes
    ----------
    subjects, trials
        No transition joins two rows that differ in one of these.
    time
        The clock that orders the rows of a trial.
    step
        A counter beside an irregular clock, which shows where a row was skipped.
    """

    subjects: Sequence[Label] = ()
    trials: Sequence[Label] = ()
    time: Label | None = None
    step: Label | None = None

    @property
    def groups(self) -> list[Label]:
        return [*self.subjects, *self.trials]

    @property
    def whose(self) -> list[Label]:
        """The subjects, with any label such as a group or a site, in which ids may start again."""
        within = [label for label in self.trials if label.kind is Kind.CONDITION and self.subjects]
        return [*within, *self.subjects]

    @property
    def clocks(self) -> list[Label]:
        return [label for label in (self.time, self.step) if label is not None]


def find_levels(labels: Sequence[Label], locate: Locate = in_memory) -> Levels:
    """Give each label its role, or raise ``UnclearTableError``."""
    if not labels or not labels[0].n_rows:
        return Levels()
    if len(labels) == 1 and _is_plain_clock(labels[0]):
        return Levels(time=labels[0])
    labels = _with_calendar_joined(list(labels))
    counters = [label for label in labels if _numbers_the_rows(label)]
    named = [x for x in labels if x.kind in (*_WHOSE, Kind.TRIAL) and x not in counters]
    others = [label for label in labels if label not in (*counters, *named)]
    clocks = [label for label in others if tells_time(label)]
    unknown = [label for label in others if label not in clocks]
    if clocks:  # A text of its own in each row, such as the id of a response, names no group.
        named = [x for x in named if x.kind is Kind.SUBJECT or n_distinct([x]) < x.n_rows]
        unknown = [label for label in unknown if n_distinct([label]) < label.n_rows]

    if clocks and _tell_rows_apart([*named, *clocks]):
        # pd.concat leaves each table its own numbers of rows, which the clocks make needless.
        numbers = [x for x in unknown if x.kind is Kind.NAMELESS and not x.is_text][-1:]
        unknown = [x for x in unknown if x not in numbers or mostly_repeats(x.values)]
    else:
        clocks += _unnamed_clock(labels, named, unknown, has_clock=bool(clocks))
    groups = [label for label in (*named, *unknown) if label not in clocks]
    levels = _rank_clocks(groups, clocks or counters[-1:])
    if levels.time is not None and levels.step is None and _is_stamped(levels.time):
        is_alone = n_distinct(groups) == 1
        levels = levels._replace(step=next((x for x in counters if _is_row(x) and is_alone), None))
    groups = [label for label in groups if _divides_the_rows(label, groups, levels)]

    whose = next((kind for kind in _WHOSE if any(x.kind is kind for x in groups)), None)
    subjects = [label for label in groups if label.kind is whose]
    trials = [label for label in groups if label not in subjects]
    levels = levels._replace(subjects=subjects, trials=[*trials, *levels.trials])
    for label in (*levels.groups, *levels.clocks):
        if label.is_missing.any():
            row = locate(int(label.is_missing.argmax()))
            raise UnclearTableError(f"{row} has no {label}. Fill it in, or delete that row.")
        if label.is_text and label in levels.groups:
            _refuse_two_spellings(label, levels)
    return levels


def _refuse_two_spellings(label: Label, levels: Levels) -> None:
    """Refuse names such as "Ann" and "ann", unless rows at one time show that they are two."""
    codes, words = label.words
    if (alike := look_alikes(words)) is None:
        return
    others = [each for each in (*levels.groups, *levels.clocks) if each is not label]
    times = joint_codes(others, label.n_rows)
    first, second = (times[(words == name).to_numpy()[codes]] for name in alike)
    if not np.isin(first, second).any():
        raise UnclearTableError(
            f"{label} holds both {alike[0]!r} and {alike[1]!r}. If they are the same, spell them "
            "alike. If not, rename one."
        )


def tells_time(label: Label) -> bool:
    """Test whether a label is a clock of some kind, by its name or by holding dates."""
    return label.kind in CLOCKS or label.kind is Kind.TIMELIKE or label.is_dated


def _is_plain_clock(label: Label) -> bool:
    """Test for the usual index, which rises throughout."""
    if label.is_text or label.kind is Kind.SUBJECT:
        return False
    return label.kind is not Kind.ID and bool((label.values[1:] > label.values[:-1]).all())


def _is_row(label: Label) -> bool:
    return label.kind is Kind.ROW


def _numbers_the_rows(label: Label) -> bool:
    """Test for a whole number of its own in each row, under a name that says nothing of time."""
    is_vague = label.kind in (Kind.NAMELESS, Kind.ROW) or plain(label.name) == "id"
    is_whole = is_vague and label.clock is not None and label.clock.dtype.kind == "i"
    return is_whole and n_distinct([label]) == label.n_rows


def _tell_rows_apart(labels: Sequence[Label], among: Sequence[Label] = ()) -> bool:
    """Test that nearly all rows differ in ``labels``, or all that differ in ``among``."""
    if not labels:
        return False
    return n_distinct(labels) >= NEARLY_ALL * (n_distinct(among) if among else labels[0].n_rows)


def _is_stamped(label: Label) -> bool:
    """Test for a clock that measures time, as opposed to counting steps."""
    if label.clock is None or label.kind in (Kind.BEEP, Kind.ROW, Kind.NAMELESS):
        return label.is_dated
    gaps = np.diff(np.sort(require("pandas", "io").unique(readings(label.clock))))
    return label.clock.dtype.kind != "i" or 2 * int(np.count_nonzero(gaps == 1)) < len(gaps)


def _with_calendar_joined(labels: list[Label]) -> list[Label]:
    """Make one clock of a year and its quarters or months, and of those and their days."""
    kinds = Kind.YEAR, *_PARTS_OF_A_YEAR, Kind.DAY
    parts = {
        label.kind: label.clock
        for label in labels
        if label.kind in kinds and label.clock is not None and label.clock.dtype.kind == "i"
    }
    part = next((kind for kind in _PARTS_OF_A_YEAR if kind in parts), None)
    if Kind.YEAR not in parts or part is None or parts[part].max() > _PARTS_OF_A_YEAR[part]:
        return labels
    time = (parts[Kind.YEAR] - 1970) * _PARTS_OF_A_YEAR[part] + parts[part] - 1
    time = (time * (12 // _PARTS_OF_A_YEAR[part])).astype("M8[M]").astype("M8[D]")
    if part is Kind.MONTH and Kind.DAY in parts and parts[Kind.DAY].max() <= _MOST_DAYS:
        time = time + parts[Kind.DAY] - 1
        part = Kind.DAY
    used = [x for x in labels if x.kind in parts and (x.kind is not Kind.DAY or part is Kind.DAY)]
    joined = Label(next(label.name for label in used if label.kind is part), time)
    return [*(label for label in labels if label not in used), joined]


def _unnamed_clock(
    labels: list[Label], named: list[Label], unknown: list[Label], has_clock: bool
) -> list[Label]:
    """Return the label that counts the steps although its name does not say so, if one does."""
    ordered = [label for label in unknown if label.clock is not None and not has_clock]
    measured = [x for x in ordered if x.values.dtype.kind == "f" and not mostly_repeats(x.values)]
    if len(measured) == 1:
        return measured
    # pd.concat puts the keys of the trials before their own index, which it leaves unnamed.
    last = unknown[-1] if unknown else None
    if last is not None and last.kind is Kind.NAMELESS and last.clock is not None:
        keys = [
            label for label in unknown[:-1] if label.kind is Kind.NAMELESS and not label.is_text
        ]
        is_first = has_clock and last is labels[0]
        if not (is_first or mostly_repeats(last.values)) and all(
            mostly_repeats(key.values) or n_distinct([key]) == 1 for key in keys
        ):
            return [last]
    if has_clock:
        return []

    ordered = [x for x in ordered if x.kind is not Kind.CONDITION and n_distinct([x]) > 1]
    if not _tell_rows_apart([*named, *unknown]):
        return [label for label in ordered if not mostly_repeats(label.values)][-1:]
    if ordered:  # Sessions may be trials, but are just as often the steps of a subject.
        ordered += [x for x in named if plain(x.name).startswith("session") and not x.is_text]
    if len(ordered) > 1:
        first, second = ordered[0], ordered[-1]
        raise UnclearTableError(
            f"Either {first} or {second} could count the steps.",
            _RENAME,
            {"subject_column": first.name, "time_column": second.name},
            {"subject_column": second.name, "time_column": first.name},
        )
    # A session or a trial that has only one row is a step.
    return ordered or [label for label in named if label.kind is Kind.TRIAL][-1:] or unknown[-1:]


def _rank_clocks(groups: list[Label], clocks: list[Label]) -> Levels:
    """Choose the time. A coarser clock, such as the day, names trials, as a night is no step."""
    if not clocks:
        return Levels()
    everything = [*groups, *clocks]
    trials: list[Label] = []

    def suffices(clock: Label) -> bool:
        return _tell_rows_apart([*groups, *trials, clock], among=everything)

    if not any(map(suffices, clocks)):
        clocks = _from_the_coarsest(clocks)
    else:
        # A weekday beside the date changes at every step, and so names no trial.
        finest = next(label for label in clocks if suffices(label))
        order = np.lexsort([_in_order(finest), joint_codes(groups, finest.n_rows)])
        coarse = [x for x in clocks if x.kind in (Kind.WAVE, Kind.DAY) and not suffices(x)]
        trials = [label for label in coarse if _has_runs(label.codes[order])]
        clocks = [label for label in clocks if label not in coarse]
    while not any(map(suffices, clocks)):
        trials.append(clocks.pop(0))

    def preference(clock: Label) -> tuple[bool, bool, int, int]:
        # Outside a day, a counter may run on through the nights, which a timestamp shows.
        shows_nights = not trials and _is_stamped(clock)
        rank = _PREFERRED.index(clock.kind) if clock.kind in _PREFERRED else len(_PREFERRED)
        is_vague = clock.kind in (Kind.ROW, Kind.NAMELESS) and not clock.is_dated
        return clock.clock is None, not shows_nights, rank + is_vague, n_distinct([clock])

    time = min(filter(suffices, clocks), key=preference)
    if not _tell_rows_apart([*groups, *trials, time]) and _stands_still(time, [*groups, *trials]):
        return _with_one_clock_for_a_trial(time, groups, trials)
    if time.clock is None:
        raise UnclearTableError(
            f"The labels of {time}, such as {str(time.values[0])!r}, have no known order.",
            "Make them numbers, dates or an ordered Categorical. Only if the rows are already in "
            "order of time, you may drop that label, as ignore= does for a file.",
        )
    counters = [x for x in clocks if x.kind in (Kind.BEEP, Kind.STEP, Kind.ROW) and x is not time]
    counters = [label for label in counters if label.clock is not None and not label.is_dated]
    step = min(counters, key=_is_row, default=None) if _is_stamped(time) else None
    return Levels(trials=trials, time=time, step=step)


def _in_order(label: Label) -> Array:
    return label.codes if label.clock is None else readings(label.clock)


def _has_runs(codes: Array) -> bool:
    """Test for a label that often stays the same, as the day does even with two beeps a day."""
    return bool(np.count_nonzero(np.diff(codes)) < _MOST_CHANGES * len(codes))


def _from_the_coarsest(clocks: list[Label]) -> list[Label]:
    """Sort clocks that tell the rows apart only together."""

    def rank(clock: Label) -> int:
        is_of_day = clock.is_dated and clock.clock is not None and clock.clock.dtype.kind == "m"
        is_date = clock.is_dated and not is_of_day
        return (Kind.TIME if is_of_day else Kind.DAY if is_date else clock.kind).value

    ranked = sorted(clocks, key=rank)
    first, second = ranked[:2]
    if first.kind is not Kind.WAVE or rank(second) > Kind.DAY.value:
        return ranked
    # A wave may hold many days, and a day many periods. The place and the rows must then agree.
    by_place = sorted([first, second], key=clocks.index)
    if mostly_repeats(by_place[0].values) and not mostly_repeats(by_place[1].values):
        return [*by_place, *ranked[2:]]
    raise UnclearTableError(
        f"Either {first} or {second} could be the finer count of time.",
        _RENAME,
        {"trial_column": by_place[0].name, "time_column": by_place[1].name},
    )


def _stands_still(clock: Label, groups: list[Label]) -> bool:
    """Test whether a clock mostly keeps its value from one row of a group to the next."""
    order = np.argsort(joint_codes(groups, clock.n_rows), kind="stable")
    return mostly_repeats(clock.codes[order])


def _with_one_clock_for_a_trial(clock: Label, groups: list[Label], trials: list[Label]) -> Levels:
    """Take a clock with many rows at each time for the name of their trial, if it can be that."""
    if groups or clock.kind in (Kind.DAY, Kind.WAVE, Kind.NAMELESS) or n_distinct([clock]) == 1:
        return Levels(trials=[*trials, clock])
    raise UnclearTableError(
        f"Many rows have the same {clock}, and nothing says whose each is.",
        'Add a level or a column "subject". If it labels trials, call it "trial".',
        {"trial_column": clock.name},
    )


def _divides_the_rows(label: Label, groups: list[Label], levels: Levels) -> bool:
    """Test whether a label names subjects or trials, and does more than describe each row."""
    others = [*(each for each in groups if each is not label), *levels.trials]
    is_named = label.kind in (*_WHOSE, Kind.TRIAL)
    has_subjects = any(each.kind in _WHOSE for each in others)
    time = levels.time
    if time is None or time.clock is None:
        codes = label.codes
        takes_turns = is_named and (codes[label.n_codes :] == codes[: -label.n_codes]).all()
        if takes_turns or mostly_repeats(codes) or (is_named and _runs_once(codes)):
            return True
        if has_subjects and not is_named:
            return False
        raise UnclearTableError(
            f"{label} changes from row to row, and nothing gives the time.",
            "Add a label of time. If it is a unit or says nothing of the rows, rename or drop it.",
            {"ignore": label.name},
            {"index_column": "none"},
        )

    if not _tell_rows_apart([*others, time], among=[*others, label, time]):
        if not is_named and label.kind is Kind.UNKNOWN and _may_divide(label, time, has_subjects):
            raise UnclearTableError(
                f"{label} could name subjects or trials, or divide each {time} further.",
                _RENAME,
                {"trial_column": time.name, "time_column": label.name},
                {"trial_column": label.name, "time_column": time.name},
            )
        return True

    # The clock needs no help, so the label may only say which stimulus was shown, or who spoke.
    codes, holes = _along(time, others, label)
    if np.count_nonzero(np.diff(codes)) < n_distinct([*others, label]):
        return is_named or mostly_repeats(codes)  # Each of its values has one stretch of time.
    is_regular = holes < 0.5
    if is_named and (time.kind in (Kind.ROW, Kind.NAMELESS) or not is_regular):
        return True
    if is_named and time.is_dated:
        return label.kind is Kind.SUBJECT or _along(time, [*others, label], label)[1] <= holes
    if is_regular or has_subjects:
        return mostly_repeats(codes)
    problem = f"{label} could name subjects, or describe the rows."
    raise UnclearTableError(
        problem, _RENAME, {"subject_column": label.name}, {"ignore": label.name}
    )


def _runs_once(codes: Array) -> bool:
    return bool(np.count_nonzero(np.diff(codes)) == codes.max())


def _along(time: Label, groups: list[Label], label: Label) -> tuple[Array, float]:
    """Return a label's codes in order of time within groups, and the clock's share of holes."""
    order = np.lexsort([_in_order(time), joint_codes(groups, time.n_rows)])
    gaps = np.diff(_in_order(time)[order])
    tick = tick_of(gaps)
    return label.codes[order], 1 if np.isnan(tick) else float(is_hole(gaps[gaps > 0], tick).mean())


def _may_divide(label: Label, time: Label, has_subjects: bool) -> bool:
    """Test whether a label of unknown name could be a finer count of time than the clock."""
    if time.kind not in CLOCKS or time.kind.value > Kind.DAY.value:
        return False
    is_few_numbers = not label.is_text and label.values.max() <= _MOST_PARTS_OF_A_DAY
    return has_subjects or (time.kind is Kind.DAY and bool(is_few_numbers))
