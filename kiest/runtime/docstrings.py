"""Expanding the entries of a docstring that refer to another class for their description."""

import inspect
import re
from collections.abc import Mapping

# A line of names such as "tol, max_iter", followed by the indented line "As in ``Other``.".
_REFERENCE = re.compile(
    r"^(?P<names>\w+(?:, \w+)*)\n    As in ``(?P<source>\w+)``\.$", re.MULTILINE
)


def written_out(name: str, classes: Mapping[str, type]) -> str:
    """Return a class's docstring with each "As in ``Other``." replaced by Other's own entries."""

    def expand(reference: re.Match[str]) -> str:
        source_docstring = written_out(reference["source"], classes)
        parameters = reference["names"].split(", ")
        entries = [_find_entry(parameter, source_docstring) for parameter in parameters]
        # Several parameters may share one entry, which is then written only once.
        return "\n".join(dict.fromkeys(entries))

    docstring = inspect.cleandoc(classes[name].__doc__ or "")
    return _REFERENCE.sub(expand, docstring)


def _find_entry(name: str, docstring: str) -> str:
    """Return the numpydoc entry for ``name``: its heading line and the indented lines below it."""
    entry = re.search(rf"^(\w+, )*{name}(, \w+)*( : .*)?(\n    .+)+", docstring, re.MULTILINE)
    assert entry, f"{name} is borrowed from a class that does not describe it"
    return entry[0]
