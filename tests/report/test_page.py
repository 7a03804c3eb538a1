"""The page of ``kiest synapses``, in headless Chromium, and the layout of its network."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from benchmarks.simulations.spiking import one_way, split_cell
from kiest import SynapticIsing
from kiest.inspection import edge_table
from kiest.plot.layout import lay_out
from kiest.preprocessing import SpikeTrains
from kiest.report import write_review_page

NAMES = ["=SUM(A1)", 'a,"b"', "<img src=x onerror=alert(1)>", "</script>", "u1", "u10"]
NAMES += ["$x", "copy", "early", "late"]
OFFLINE = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    rng = np.random.default_rng(0)
    units = [unit for share in (0.3, 0.1, 0.05) for unit in one_way(rng, share, 0.002, 0.0003)]
    units += one_way(rng, 0.4, 0.0002, 0.00003) + split_cell(rng, 0.9, 0.004, 0.5)
    trains = SpikeTrains(dict(zip(NAMES, units, strict=True)))
    positions = {name: (30 * k, 20 * (k % 2)) for k, name in enumerate(NAMES)}
    model = SynapticIsing(positions=positions).fit(trains)
    table = edge_table(model, trains)
    path = tmp_path_factory.mktemp("page") / "report.html"
    write_review_page(model, trains, path, title="a test")
    return path, table


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("install Chromium to test the page")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def page(browser, report):
    context = browser.new_context(viewport={"width": 1300, "height": 760})
    page = context.new_page()
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(report[0].as_uri())
    yield page
    context.close()
    assert not errors


def column(page, number):
    """Return a column of the list, counted from the rank."""
    return page.locator(f"#rows td:nth-child({number + 1})").all_text_contents()


def test_the_synapses_are_listed_sorted_and_filtered(page, report):
    sources = [NAMES[0], "…lert(1)>", "u1"]
    assert report[1].query("significant").source.tolist() == [NAMES[0], NAMES[2], "u1"]
    assert column(page, 2) == sources
    assert len(sources) == page.locator("#network .edge").count() == 3
    assert not page.locator("img").count()

    page.get_by_role("button", name="Transm.").click()
    assert column(page, 2) == sources[::-1]
    page.select_option("#verdict", "split cell")
    assert {*column(page, 2), *column(page, 3)} == {"early", "late"}
    assert column(page, 4) == ["split cell"]
    page.select_option("#verdict", "all listed")
    page.fill("#unit", "u1")
    assert all("u1" in pair for pair in zip(column(page, 2), column(page, 3), strict=True))
    page.fill("#unit", "nobody")
    assert page.locator("#nothing").is_visible()


def test_decisions_from_the_keyboard_survive_a_reload_and_are_saved(page, report):
    for key in "r", "ArrowLeft", "a", "r", "a", "c":
        page.keyboard.press(key)
    page.locator("#unit").press_sequentially("ar")  # Typing decides nothing.
    page.reload()
    with page.expect_download() as download:
        page.keyboard.press("s")
    saved = pd.read_csv(download.value.path())
    synapses = report[1].query("significant")
    assert saved.decision.tolist() == ["accepted", "rejected", "undecided"]
    assert saved.target.tolist() == synapses.target.tolist()
    assert "'=SUM(A1)" in saved.source.tolist()
    assert_allclose(saved.proba, synapses.proba, rtol=1e-5)


def test_the_merge_advice_opens_its_pairs(page):
    split, duplicates = page.locator("#merges li").all_text_contents()
    assert "split cell" in split
    assert "copy" in duplicates
    assert any(f"duplicates, {share} % of" in duplicates for share in range(38, 43))
    page.locator("#merges button").last.click()
    assert page.text_content("#pair-title").endswith("duplicates")


@pytest.mark.parametrize(("width", "height"), [(1300, 760), (390, 800)])
def test_nothing_is_cut_off_and_a_zoom_makes_a_bin_wide(page, width, height):
    page.set_viewport_size({"width": width, "height": height})
    page.keyboard.press("z")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for name in "cross", "source-own", "target-own":
        frame = page.locator(f"#{name}").bounding_box()
        bars = page.locator(f"#{name} .counts").bounding_box()
        assert frame["x"] < bars["x"] < bars["x"] + bars["width"] < frame["x"] + frame["width"]
        assert bars["height"] > 50
    n_bins = (len(page.get_attribute("#cross .counts", "points").split()) - 2) / 2
    assert n_bins == 21
    assert page.locator("#cross .counts").bounding_box()["width"] / n_bins > 12
    assert page.locator("#cross .synapse.up").count() == 1


def test_the_network_keeps_the_positions_and_a_click_chooses_a_unit(page):
    nodes = page.locator("#network .node")
    x = {node.text_content(): float(node.get_attribute("cx")) for node in nodes.all()}
    assert sorted(x, key=x.get) == NAMES
    nodes.filter(has_text="u10").click()
    assert column(page, 3) == ["u10"]
    page.click("#closer")
    assert nodes.count() < len(NAMES)


def test_units_on_one_electrode_or_without_a_position_are_drawn_apart():
    positions = np.repeat(20.0 * np.arange(5), 4)[:, None]
    positions[-3:] = np.nan
    points = lay_out(20, np.zeros((0, 2), int), positions).points
    assert pdist(points).min() > 0.01
    assert (points[-3:, 1] > points[:-3, 1].max()).all()


def test_without_positions_the_connected_ones_of_400_units_are_drawn_apart():
    synapses = np.random.default_rng(0).permutation(400)[:300].reshape(-1, 3)
    synapses = np.vstack([synapses[:, :2], synapses[:, 1:], synapses[:60, 0].reshape(-1, 2)])
    points = lay_out(400, synapses, None).points
    assert np.flatnonzero(np.isfinite(points[:, 0])).tolist() == np.unique(synapses).tolist()
    assert pdist(points[np.unique(synapses)]).min() > 0.01
