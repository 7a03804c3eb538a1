"""Warnings and progress bars."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm.auto import tqdm

DeferredWarnings = dict[str, tuple[str, type[Warning]]]

_held: ContextVar[DeferredWarnings | None] = ContextVar("held", default=None)


def warn(topic: str, message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside kiest."""
    if (held := _held.get()) is not None:
        held[topic] = message, category
        return
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("kiest.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def deferred_warnings() -> Iterator[DeferredWarnings]:
    """Hold warnings back, and at the end give the last one on each topic that is still held."""
    held: DeferredWarnings = {}
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
    for topic, (message, category) in held.items():
        warn(topic, message, category)


def progress(total: int | None, unit: str, verbose: bool) -> Any:
    """Return a progress bar, which stays hidden unless ``verbose``."""
    return tqdm(total=total, unit=unit, disable=not verbose)


def count_with_progress(n: int, unit: str, verbose: bool) -> Iterator[int]:
    """Count from 1 to ``n``, behind a progress bar if ``verbose``."""
    with progress(n, unit, verbose) as bar:
        for number in range(1, n + 1):
            bar.update()
            yield number
