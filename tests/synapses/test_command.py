"""``kiest synapses``, its page, and the display of a correlogram."""

import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import networkx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from kiest.cli import main
from kiest.datasets import make_spiking_network
from kiest.io import load_model, read_spikes
from kiest.plot import CorrelogramDisplay

NAMES = ["=SUM(A1)", "$x^$", "<img src=x onerror=document.title=1>", "</script>", "u10", "u2"]
DRIVER = """<script>
const column = k => [...document.querySelectorAll("tbody tr:not([hidden])")]
  .map(r => r.cells[k].textContent);
const seen = {sources: column(1), images: document.images.length};
const button = document.querySelectorAll("th button")[6];
button.click(); seen.up = column(6); button.click(); seen.down = column(6);
seen.widths = [...document.querySelectorAll("tbody .fitted")].map(line => line.getBBox().width);
seen.arrows = document.querySelectorAll("#network .edge").length;
unit.value = "u10"; unit.dispatchEvent(new Event("input")); seen.filtered = column(1).length;
document.body.textContent = "[[" + encodeURIComponent(JSON.stringify(seen)) + "]]";
</script>"""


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


def test_the_page_works_in_a_browser(folder, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("install Chromium to test the page")
    page = (folder / "report.html").read_text("utf-8").replace("</body>", f"{DRIVER}</body>")
    (tmp_path / "page.html").write_text(page, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += f"disable-component-update disable-sync dump-dom user-data-dir={tmp_path / 'profile'}"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), (tmp_path / "page.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    seen, table = (
        json.loads(unquote(re.search(r"\[\[(%.*)\]\]", shown)[1])),
        pd.read_csv(folder / "edges.csv"),
    )
    is_listed = (table.index < table.significant.sum() + 10) | table.flag
    assert seen["sources"] == [name.lstrip("'") for name in table.source[is_listed]]
    assert (seen["images"], seen["arrows"]) == (0, table.significant.sum())
    assert (
        list(map(float, seen["up"]))
        == sorted(map(float, seen["up"]))
        == list(map(float, seen["down"]))[::-1]
    )
    assert min(seen["widths"]) > 200
    assert 0 < seen["filtered"] < len(seen["sources"])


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
