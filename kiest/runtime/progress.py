"""One progress bar for a whole piece of work, which names the stage that it has reached.

Where the output is no terminal or notebook, each stage is named once instead, on a line of its own.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from tqdm.auto import tqdm


@dataclass
class _Work:
    stage: str
    bar: tqdm | None = None
    is_counting: bool = False
    named: set[str] = field(default_factory=set)


_work: ContextVar[_Work | None] = ContextVar("work", default=None)


@contextmanager
def one_bar(stage: str) -> Iterator[_Work]:
    """Let all the progress within a block share one bar, which is removed at its end."""
    if (outer := _work.get()) is not None:
        yield outer
        return
    work = _Work(stage)
    token = _work.set(work)
    try:
        yield work
    finally:
        _work.reset(token)
        if work.bar is not None:
            work.bar.close()


def name_stage(stage: str) -> None:
    """Say what the work does next. Within a loop that is being counted, the loop keeps its name."""
    work = _work.get()
    if work is not None and not work.is_counting:
        work.stage = stage


@contextmanager
def progress(total: int | None, unit: str, verbose: bool) -> Iterator[Callable[[], object]]:
    """Yield a function that counts one more. Only the outermost ``verbose`` loop is shown."""
    with one_bar("Working") as work:
        if not verbose or work.is_counting:
            yield lambda: None
            return
        work.is_counting = True
        try:
            yield _start(work, total, unit)
        finally:
            work.is_counting = False


def count_with_progress(n: int, unit: str, verbose: bool) -> Iterator[int]:
    """Count from 1 to ``n``, and show the progress if ``verbose``."""
    work = _work.get()
    is_shown = verbose and work is not None and not work.is_counting
    advance = _start(work, n, unit) if work is not None and is_shown else lambda: None
    for number in range(1, n + 1):
        advance()
        yield number


def _start(work: _Work, total: int | None, unit: str) -> Callable[[], object]:
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        if work.stage not in work.named:
            print(work.stage, file=sys.stderr)
            work.named.add(work.stage)
        return lambda: None
    if work.bar is None:
        work.bar = tqdm(desc=work.stage, total=total, unit=unit, leave=False)
    else:
        work.bar.desc, work.bar.total, work.bar.unit = work.stage, total, unit
        work.bar.reset(total)
    advance: Callable[[], object] = work.bar.update
    return advance
