"""The ``kiest`` command, from its arguments to the files that it writes."""

import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kiest.cli import main
from kiest.io import load_model

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def kiest(capsys):
    """Return a function that runs a command line, and gives its exit status and its output."""

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        return Outcome(status, printed.out, printed.err)

    return run


def test_the_demo_recovers_its_network(kiest, tmp_path):
    status, out, _ = kiest("demo")
    assert status == 0
    correlation = float(re.search(r"correlation (\d\.\d+)", out)[1])
    assert correlation > 0.95
    assert (tmp_path / "kiest-demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_simulation_is_fitted_and_never_overwritten(kiest, tmp_path):
    kiest("simulate --out a.npz --n-spins 5")
    status, out, err = kiest("fit a.npz --out result")
    assert status == 0
    assert "independent units" in out
    assert not err
    couplings = pd.read_csv("result/couplings.csv", index_col=0)
    assert_allclose(couplings, np.load("a.npz")["coef"], atol=0.06)
    assert_allclose(couplings, load_model("result/model.npz").coef_)
    assert len(pd.read_csv("result/edges.csv")) == 20

    for command in ("fit a.npz --out result", "simulate --out a.npz"):
        assert "--overwrite" in kiest(command).err

    # Naive mean field has no test of edges, so the earlier edges.csv must not be left behind.
    assert kiest("fit a.npz --out result --method nmf --overwrite").status == 0
    written = {path.name for path in (tmp_path / "result").glob("[!.]*")}
    assert written == {"model.npz", "couplings.csv", "report.png"}


def test_data_with_gaps_are_fitted_by_em(kiest):
    kiest("simulate --out a.csv --n-spins 4 --n-steps 3000 --missing 0.2")
    assert "edges are significant" in kiest("fit a.csv --out result").out
    assert_allclose(load_model("result/model.npz").coef_, pd.read_csv("a-coef.csv"), atol=0.15)


@pytest.mark.parametrize("method", ["nonstationary", "sho", "pseudo-likelihood", "decimation"])
@pytest.mark.slow
def test_other_methods_on_trials(kiest, method):
    np.save("a.npy", np.random.default_rng(0).random((10, 50, 4)) < 0.3)
    status, out, _ = kiest(f"fit a.npy --out result --units 3 --method {method}")
    assert status == 0
    assert "last 100 steps" in out
    assert load_model("result/model.npz").coef_.shape == (3, 3)


def test_spikes_are_binned_and_names_stay_text(kiest):
    times = np.random.default_rng(0).uniform(0, 20, 600)
    names = ["=SUM(A1)", "$x^$"]  # A spreadsheet formula, and invalid mathematics for Matplotlib.
    pd.DataFrame({"time": times, "unit": names * 300}).to_csv("a.csv", index=False)
    assert "2 units and 600 spikes" in kiest("fit a.csv --out result --bin-width 0.02").out
    assert set(pd.read_csv("result/edges.csv").source) == {"'=SUM(A1)", "$x^$"}
    assert "'=SUM(A1)" in pd.read_csv("result/couplings.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("none.csv", "no file"),
        ("a.csv", "--binarize"),
        ("a.csv --binarize 0 --alpha -1", "alpha"),
        ("a.csv --binarize 0 --method reflection --alpha 2", "takes no --alpha"),
        ("a.csv --binarize 0 --method nonstationary", "single trial"),
        ("a.csv --method magic", "invalid choice"),
        ("a.csv --sample-rate 5", "--bin-width"),
        (".", "--binarize"),
    ],
)
def test_a_mistake_gives_one_line(kiest, tmp_path, options, message):
    np.savetxt("a.csv", np.random.default_rng(0).normal(size=(30, 3)))
    status, _, err = kiest(f"fit {options} --out result --quiet")
    assert status != 0
    assert err.count("\n") == 1
    assert message in err
    assert not (tmp_path / "result").exists()


@pytest.mark.slow
def test_a_command_leaves_alone_the_files_that_it_does_not_write(kiest, tmp_path):
    kiest("simulate --out a.npz --n-spins 5")
    (tmp_path / "result").mkdir()
    users_file = tmp_path / "result" / "report.html"
    users_file.write_text("mine")
    for flags in ("", "--overwrite"):
        status, out, _ = kiest(f"fit a.npz --out result --method nmf {flags}")
        assert status == 0
        assert "report.html" not in out
        assert users_file.read_text() == "mine"


def test_a_start_with_no_stop_keeps_the_last_spike(kiest):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 100, 3000))
    pd.DataFrame({"time_s": times, "unit": rng.integers(3, size=3000)}).to_csv("a.csv", index=False)
    status, out, _ = kiest("synapses a.csv --out result --start 10")
    assert status == 0
    assert f"and {np.sum(times >= 10):,} spikes" in out


@pytest.mark.parametrize(
    "arguments",
    [
        "both.csv --covariates dr*",
        "raster.csv --covariates signal.csv --n-lags 3 --n-basis 2 --population",
        "spikes.csv --covariates signal.csv --bin-width 0.01 --covariate-lags 0 40",
    ],
)
@pytest.mark.slow
def test_covariates_come_from_columns_or_from_a_second_file(kiest, arguments):
    rng = np.random.default_rng(0)
    times = (np.arange(6000) + 0.5) / 100
    drive = np.sin(3 * times) + np.sin(17 * times)
    # The drive acts one step later. A coefficient on the ±1 scale is half of that in the log odds.
    log_odds = np.roll(drive, 1)[:, None] * [1, 0, -1]
    active = rng.logistic(size=(6000, 3)) < log_odds

    raster = pd.DataFrame(active.astype(int), columns=list("abc"))
    raster.to_csv("raster.csv", index=False)
    raster.assign(drive=drive).to_csv("both.csv", index=False)
    signal = pd.DataFrame({"time (ms)": 1000 * times, "drive": drive})
    uses_spike_times = "spikes" in arguments
    if uses_spike_times:
        signal = signal[:-500]  # The steps after the end of the signal have to be left out.
    signal.to_csv("signal.csv", index=False)
    rows, units = np.nonzero(active)
    spikes = pd.DataFrame({"time": times[rows], "unit": raster.columns[units]})
    spikes.to_csv("spikes.csv", index=False)

    status, out, _ = kiest(f"fit {arguments} --out result --quiet")
    assert status == 0
    assert "Covariates: drive" in out
    assert ("left out" in out) == uses_spike_times
    assert_allclose(pd.read_csv("result/covariates.csv").drive, [0.5, 0, -0.5], atol=0.06)
    assert load_model("result/model.npz").coef_.shape == (3, 3)


def test_hidden_units_are_added(kiest):
    kiest("simulate --out a.npz --n-spins 5 --n-steps 600")
    assert kiest("fit a.npz --out result --hidden 1 --quiet").status == 0
    assert pd.read_csv("result/hidden.csv").shape == (600, 1)
    assert load_model("result/model.npz").full_coef_.shape == (6, 6)


def test_help_imports_neither_scikit_learn_nor_numba():
    command = [sys.executable, "-X", "importtime", "-m", "kiest", "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "synapses" in process.stdout
    assert not re.search("sklearn|numba", process.stderr)


@pytest.fixture
def synapses(kiest, monkeypatch):
    """Return a function that runs ``kiest synapses`` up to the fit, and gives its parameters."""
    seen = {}

    class Recorder:
        def __init__(self, n_jobs, verbose, **parameters):
            seen.update(parameters)

        def set_params(self, **parameters):
            seen.update(parameters)

        def fit(self, trains):
            raise RuntimeError("reached the fit")

    monkeypatch.setattr("kiest.cli.synapse_options.SynapticIsing", Recorder)
    spikes = {"times": np.linspace(0.01, 30, 300), "ids": np.arange(300) % 3 + 1}
    np.savez("plain.npz", **spikes)
    np.savez("placed.npz", **spikes, pos=[[0, 1], [2, 3], [4, 5]])

    def run(arguments):
        seen.clear()
        outcome = kiest(f"synapses {arguments} --out result")
        return dict(seen) if "reached the fit" in outcome.err else None, outcome

    return run


def test_only_the_parameters_that_are_set_are_passed(synapses):
    assert synapses("plain.npz")[0] == {}
    assert synapses("plain.npz --min-delay 0")[0] == {"min_delay": 0}


def test_the_positions_of_a_recording_are_used_unless_turned_off(synapses):
    parameters, outcome = synapses("placed.npz --units 1,3")
    assert parameters == {"positions": {1: [0, 1], 3: [4, 5]}}
    assert "own positions for 2 of 2 units" in outcome.out
    assert synapses("placed.npz --positions none")[0] == {}
    assert "no effect" in synapses("plain.npz --positions none")[1].err


@pytest.mark.parametrize(
    "text",
    [
        "3,1.5,2\n1,0,7\n",
        "name,x,y\n1,0,7\n2,,\n3,1.5,2\n9,0,0\n\n",
        "x;y;Unit\n0;7;1\n1,5;2;3\n",
        ",0,1\n1,0,7\n3,1.5,2\n",
    ],
)
def test_a_file_of_positions_replaces_those_of_the_recording(synapses, text):
    Path("places.csv").write_text(text)
    parameters, outcome = synapses("placed.npz --positions places.csv")
    assert parameters == {"positions": {1: [0, 7], 3: [1.5, 2]}}
    assert "for 2 of 3 units" in outcome.out


@pytest.mark.parametrize("header", ["", "unit,type\n", "cell,label\n"])
def test_a_file_of_cell_types(synapses, header):
    Path("types.csv").write_text(f"{header}1,Excitatory\n2,NA\n3,inhibitory\n")
    parameters, _ = synapses("plain.npz --cell-types types.csv")
    assert parameters == {"cell_types": {1: "excitatory", 3: "inhibitory"}}


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--positions", "", "a row for each unit"),
        ("--positions", "a,1\nb,2\n", "No label"),
        ("--positions", "1,left\n2,3\n", "'left' for unit 1"),
        ("--positions", "1,1,2,3,4\n", "4 coordinates"),
        ("--positions", "1,1\n1,2\n", "two rows for unit 1"),
        ("--cell-types", "1,pyramidal\n", "'excitatory', 'inhibitory'"),
        ("--cell-types", "1,unknown\n", "none of the units"),
    ],
)
def test_a_bad_file_of_unit_facts_stops_the_command_before_the_fit(synapses, flag, text, message):
    Path("facts.csv").write_text(text)
    parameters, outcome = synapses(f"plain.npz {flag} facts.csv")
    assert parameters is None
    assert "facts.csv" in outcome.err
    assert message in outcome.err
