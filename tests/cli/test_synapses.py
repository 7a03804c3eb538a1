"""The files of ``kiest synapses``, and the display of a correlogram."""

import re

import networkx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from kiest.cli import main
from kiest.datasets import make_spiking_network
from kiest.inspection import edge_table
from kiest.io import load_model, read_spikes
from kiest.plot import CorrelogramDisplay

NAMES = ["=SUM(A1)", "$x^$", "<img src=x onerror=document.title=1>", "</script>", "u10", "u2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("synapses")
    trains = make_spiking_network(200.0, 6, density=0.3, strength=3, rate=10, random_state=0)[0]
    spikes = pd.concat(
        pd.DataFrame({"time": trains[k], "unit": name}) for k, name in enumerate(NAMES)
    )
    spikes.to_csv(folder / "spikes.csv", index=False)
    assert main(["synapses", str(folder / "spikes.csv"), "--out", str(folder), "--quiet"]) == 0
    return folder


def test_the_files_agree_and_names_stay_text(folder):
    table, graph = (
        pd.read_csv(folder / "edges.csv"),
        networkx.read_graphml(folder / "network.graphml"),
    )
    assert set(graph) == set(NAMES) == set(load_model(folder / "model.npz").units_)
    assert graph.number_of_edges() == table.significant.sum() > 3
    assert "'=SUM(A1)" in set(table.source)
    assert not re.search(
        r"(src|href)=\"|https?:|@import", (folder / "report.html").read_text("utf-8")
    )


def test_the_table_keeps_every_pair_to_six_digits(folder):
    written = pd.read_csv(folder / "edges.csv")
    table = edge_table(load_model(folder / "model.npz"), read_spikes(folder / "spikes.csv"))
    assert len(written) == 30
    for column in table.select_dtypes(float):
        np.testing.assert_allclose(written[column], table[column], rtol=5e-6)
    assert not re.search(r"[1-9]\d{6}", (folder / "edges.csv").read_text())


def test_the_display_shows_the_counts_and_their_fit(folder):
    model, trains = load_model(folder / "model.npz"), read_spikes(folder / "spikes.csv")
    i, j = np.unravel_index(model.transmission_.argmax(), (6, 6))
    source, target, ax = model.units_[j], model.units_[i], Figure().subplots()
    display = CorrelogramDisplay.from_estimator(model, trains, source, target, ax=ax)
    lags = np.subtract.outer(trains[target] // 0.0005, trains[source] // 0.0005)
    assert display.counts.tolist() == np.histogram(lags, np.arange(-100.5, 101))[0].tolist()
    extra = (display.fitted - display.background)[display.lags > 0].sum()
    assert extra == pytest.approx(model.transmission_[i, j] * len(trains[source]), rel=0.15)
    ax.figure.draw_without_rendering()


def write_animal(path, seed, duration=200.0):
    trains = make_spiking_network(duration, 5, density=0.3, strength=3, rate=10, random_state=seed)[
        0
    ]
    spikes = pd.concat(pd.DataFrame({"time": trains[k], "unit": k}) for k in trains)
    spikes.to_csv(path, index=False)
    return str(path)


def test_each_recording_gets_its_page_and_one_bad_file_loses_no_other(tmp_path, capsys):
    (tmp_path / "bad.csv").write_text("nothing here")
    files = [write_animal(tmp_path / "a.csv", 0), str(tmp_path / "bad.csv")]
    files += [write_animal(tmp_path / "b.csv", 1), write_animal(tmp_path / "short.csv", 2, 5.0)]
    out = tmp_path / "out"
    assert main(["synapses", *files, "--each", "--out", str(out)]) == 1
    errors = capsys.readouterr().err.splitlines()
    assert all(line.startswith("kiest: ") or line[0] in "To " for line in errors)  # No progress.
    assert any(line.startswith("kiest: error: bad: ") for line in errors)
    assert any(line.startswith("kiest: warning: short: There are too few") for line in errors)
    study = pd.read_csv(out / "edges.csv")
    assert study.recording.unique().tolist() == ["a", "b", "short"]
    own = study[study.recording == "b"].drop(columns="recording").reset_index(drop=True)
    assert own.equals(pd.read_csv(out / "b/edges.csv").astype(own.dtypes))
    assert all((out / name / "report.html").exists() for name in study.recording)

    study[study.recording == "b"].head(1).assign(decision="rejected").to_csv(out / "decisions.csv")
    again = ["synapses", files[0], files[2], "--each", "--out", str(out), "--overwrite"]
    assert main([*again, "--decisions", str(out / "decisions.csv")]) == 0
    reviewed = pd.read_csv(out / "edges.csv")
    assert reviewed.query("decision == 'rejected'").index.tolist() == [20]
    assert reviewed.significant.sum() == study.significant[:40].sum() - 1
    assert networkx.read_graphml(out / "b/network.graphml").size() == own.significant.sum() - 1


def test_animals_of_different_lengths_are_not_joined(tmp_path, capsys):
    files = [write_animal(tmp_path / f"day{k}.csv", k, 100.0 * k) for k in (1, 2)]
    assert main(["synapses", *files, "--out", str(tmp_path / "out")]) == 1
    assert "--each" in capsys.readouterr().err
    assert (
        main(["fit", *files, "--each", "--bin-width", "0.01", "--out", str(tmp_path / "out")]) == 0
    )
    assert pd.read_csv(tmp_path / "out/edges.csv").recording.value_counts().tolist() == [20, 20]
