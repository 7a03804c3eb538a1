"""Warnings, which can be held back until a fit has succeeded."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The message and the category of the latest warning on each topic.
DeferredWarnings = dict[str, tuple[str, type[Warning]]]

_deferred: ContextVar[DeferredWarnings | None] = ContextVar("deferred_warnings", default=None)
# A warning never points at these modules. contextlib's frames lie between kiest's own.
_INTERNAL_MODULES = ("kiest.", "contextlib")


def warn(topic: str, message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first caller outside kiest.

    Inside ``deferred_warnings`` it is stored instead, in place of any other on its ``topic``.
    """
    deferred = _deferred.get()
    if deferred is not None:
        deferred[topic] = (message, category)
        return
    frame = sys._getframe()
    stacklevel = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INTERNAL_MODULES):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


@contextmanager
def deferred_warnings() -> Iterator[DeferredWarnings]:
    """Collect the warnings of a block, and issue the last on each topic if the block succeeds.

    The block receives the collected warnings, and may drop one by deleting its topic.
    """
    deferred: DeferredWarnings = {}
    token = _deferred.set(deferred)
    try:
        yield deferred
    finally:
        _deferred.reset(token)
    for topic, (message, category) in deferred.items():
        warn(topic, message, category)
