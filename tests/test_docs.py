"""Every example in the manual runs."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from kiest.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```|^kiest ((?!--)[a-z]+ [^\n]*--out[^\n]*)", re.M | re.S)
PAGES = {p.name: p.read_text("utf-8") for p in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
FIRST_PAGES = "README.md", "tutorial.md", "series.md", "subjects.md", "calcium.md"
RECORDINGS = {
    "stocks.md": ["stocks_up_down.txt", "stocks_change.txt"],
    "recordings.md": ["bint_fishmovie32_100.mat"],
}


@pytest.mark.filterwarnings("ignore:Port 8787")  # Two pages may start Dask at once.
@pytest.mark.usefixtures("in_scratch_folder")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in FIRST_PAGES))
        for name in sorted(PAGES)
        if BLOCK.search(PAGES[name])
    ],
)
def test_the_examples_of_a_page_run(page, request):
    for recording in RECORDINGS.get(page, []):
        shutil.copy(request.getfixturevalue("recordings") / recording, ".")
    run_examples(page)


def run_examples(page):
    namespace = {"__name__": "__main__"}
    for code, command in BLOCK.findall(PAGES[page]):
        if command:
            assert main(shlex.split(command)) == 0
        else:
            exec(compile(code, page, "exec"), namespace)  # The examples assert their claims.
    plt.close("all")
