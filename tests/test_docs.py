"""Every example in the manual runs."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from kiest.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```|^kiest ((?:fit|simulate|demo) [^\n]*)", re.M | re.S)


@pytest.mark.usefixtures("in_scratch_folder")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run(page):
    namespace = {"__name__": "__main__"}
    for code, command in BLOCK.findall(page.read_text("utf-8")):
        if command:
            assert main(shlex.split(command)) == 0
        else:
            exec(compile(code, page.name, "exec"), namespace)  # The examples assert their claims.
    plt.close("all")
