"""A user who does what a refusal says reaches the right reading within two steps."""

import ast
import re
import traceback
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kiest.io
from kiest.io import read_spikes, read_spins
from kiest.validation.spikes.trains import SpikeTrains
from tests.io.layouts import TRAINS
from tests.io.refusals import REFUSALS, SPINS

# An option, another reader, or a sentence that starts with a verb.
ADVICE = re.compile(
    r"\b(?!key=)\w+=|\}=|is_raster|is_spike_times|this is \{|"
    r"\b(Add|Export|Fill|Give|Leave|Name|Read|Rename|Save|Set|Unpack)\b"
)
# These read no recording. The join of covariates has its refusals in test_joins.py.
NO_READERS = "model_codec", "model_file", "storable", "writing", "row_join"


def attempt(path, read=read_spikes, **options):
    return read(path, **options)


def follow(path, write, first, *steps):
    """Take the steps, check the reading, and return the lines that refused."""
    assert len(steps) <= 2
    write(path)
    choices, lines = dict(first), set()
    for words, change in (*steps, (None, None)):
        choices.pop("mend", lambda _: None)(path)
        options = {k: v for k, v in choices.items() if k not in ("path", "spins")}
        where = choices["path"](path) if "path" in choices else path
        if words is None:
            break
        with pytest.raises(ValueError, match=re.escape(words)) as refusal:
            attempt(where, **options)
        last = traceback.extract_tb(refusal.tb)[-1]
        lines.add((Path(last.filename).name, last.lineno))
        choices |= change
    found = attempt(where, **options)
    if isinstance(found, SpikeTrains):
        for times, expected in zip(sorted(found.values(), key=len), TRAINS, strict=True):
            assert_allclose(times, expected, atol=1e-3)
    else:
        expected = choices.get("spins", SPINS)
        assert_array_equal(np.reshape(found, expected.shape), expected)
    return lines


def advising_lines():
    for file in Path(kiest.io.__file__).parent.glob("*.py"):
        for node in (
            ast.walk(ast.parse(file.read_text("utf-8"))) if file.stem not in NO_READERS else ()
        ):
            if isinstance(node, ast.Raise) and ADVICE.search(ast.unparse(node)):
                yield file.name, node.lineno


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_advice_of_each_refusal_leads_to_the_right_reading(tmp_path):
    reached = set().union(*(follow(tmp_path / name, *case) for name, case in REFUSALS.items()))
    unreached = sorted(set(advising_lines()) - reached)
    assert not unreached, "Add a case to refusals.py for each of these."


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_advice_for_a_log_keeps_the_times_of_day(tmp_path):
    rows = [f"2031-01-2{k // 20},10:{k % 20:02}:30,{'abc'[k % 3]}" for k in range(40)]
    path = tmp_path / "log.csv"
    path.write_text("\n".join(["date,time,event", *rows]))
    with pytest.raises(ValueError, match="set time_column= and unit_column=") as refusal:
        read_spikes(path)
    (choice,) = refusal.value.choices
    assert_allclose(read_spikes(path, **choice)["a"][:2], [36_030, 36_210])


def test_the_advice_for_words_leads_to_states(tmp_path):
    path = tmp_path / "votes.csv"
    path.write_text("ann,bob\nyea,nay\nnay,absent\nabsent,yea\n")
    with pytest.raises(ValueError, match="set states=True"):
        read_spins(path)
    assert read_spins(path, states=True)["bob"].tolist() == ["nay", "absent", "yea"]
