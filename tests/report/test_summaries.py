"""What a notebook shows of models and tables, and the progress bar."""

import io
import pickle
import re
import sys

import pandas as pd
import pytest
from matplotlib.figure import Figure

import kiest
from kiest.datasets import make_kinetic_ising
from kiest.inspection import edge_table
from kiest.plot import NetworkDisplay
from kiest.report import describe_edges, write_table
from tests.catalogue import every, fitted, trials
from tests.report.pages import recording


def test_a_model_of_synapses_and_its_table_show_the_commands_summary():
    model = kiest.SynapticIsing().fit(recording())
    table = edge_table(model, recording())
    summary = describe_edges(table, 0.05)
    assert summary.startswith("3 of 90 ordered pairs")
    for html in table._repr_html_(), model._repr_mimebundle_()["text/html"], model._repr_html_():
        assert summary.replace("\n", "<br>") in html
    assert "<img" not in table._repr_html_()
    assert "ordered pairs" not in table.head()._repr_html_()
    assert type(table) is pd.DataFrame
    assert b"kiest" not in pickle.dumps(table)


@every()
def test_every_model_says_what_it_was_fitted_to(estimator):
    assert "units" not in estimator._repr_mimebundle_()["text/plain"]
    frames = [pd.DataFrame(trial).add_prefix("<b>") for trial in trials()]
    html = fitted(estimator, frames)._repr_mimebundle_()["text/html"].partition("</p>")[0]
    assert "4 units" in html
    assert "<b>" not in html


def test_validity_survives_concat_and_a_csv(tmp_path):
    spins = make_kinetic_ising(2000, 12, random_state=0)[0]
    tables = [edge_table(kiest.MaximumLikelihood().fit(x), x) for x in (spins, spins[:12])]
    write_table(pd.concat(tables), tmp_path / "edges.csv")
    read = pd.read_csv(tmp_path / "edges.csv")
    assert read.validity[0] == "passed"
    assert (
        "For some of the rows, there is no valid test, because there are only 11"
        in describe_edges(read)
    )
    assert "no valid test" in NetworkDisplay.from_table(read[132:], ax=Figure().subplots()).title


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_one_bar_names_each_stage(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    kiest.SynapticIsing(verbose=True).fit(recording())
    printed = sys.stderr.getvalue()
    stages = list(dict.fromkeys(re.findall(r"[A-Z][a-z ]+", printed)))
    assert stages[0] == "Counting the correlograms"
    assert len(stages) == 4
    assert printed.count("\n") == (0 if stream is Terminal else 4)
    assert ("%|" in printed) == (stream is Terminal)
