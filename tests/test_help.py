"""help() on each public class describes its parameters, and no others."""

import inspect
import pydoc
import re
import subprocess
import sys

import pytest

import kiest
from kiest.runtime.docstrings import written_out

MODULES = kiest, kiest.plot, kiest.preprocessing, kiest.io
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
CLASSES = [
    name
    for name, value in PUBLIC.items()
    if inspect.isclass(value) and not issubclass(value, Exception)
]


@pytest.mark.parametrize("name", CLASSES)
def test_every_parameter_is_described_in_place(name):
    text = inspect.getdoc(PUBLIC[name]).partition("Parameters\n----------\n")[2].split("\n\n")[0]
    entries = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?\n    \S", text, re.M)
    described = [each for entry in entries for each in entry.split(", ")]
    assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters)
    assert "As in ``" not in text or name not in kiest.__all__


def test_an_entry_may_be_borrowed_at_second_hand():
    docstrings = {
        "A": "A.\n\nab : int\n    Wrong.\na, b : int\n    One\n    line.\nc\n    Last.",
        "B": "B.\n\nc, a, b\n    As in ``A``.",
        "C": "C.\n\nb, a\n    As in ``B``.\nd\n    Own.",
    }
    classes = {name: type(name, (), {"__doc__": text}) for name, text in docstrings.items()}
    assert written_out("C", classes) == "C.\n\na, b : int\n    One\n    line.\nd\n    Own."


@pytest.mark.slow
def test_the_classes_load_without_docstrings():
    program = "import kiest; print(kiest.AsyncSHO().max_iter)"
    assert subprocess.check_output([sys.executable, "-OO", "-c", program]).strip() == b"1000"


@pytest.mark.parametrize("name", [name for name in CLASSES if name in kiest.__all__])
def test_internal_methods_are_not_shown(name):
    text = pydoc.render_doc(PUBLIC[name], renderer=pydoc.plaintext)
    for method in "tally", "make_model", "laplace", "filled", "state_names":
        assert f"|  {method}(" not in text
    if name != "FlipEvents":
        assert "|  score(" in text
