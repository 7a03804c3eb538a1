"""What the page of ``kiest synapses`` shows, saves as pictures and prints."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from kiest import SynapticIsing
from kiest.report import write_review_page
from kiest.report.page import listing
from tests.report.pages import NAMES, POSITIONS, column, downloaded, press, recording


def test_the_synapses_are_listed_sorted_and_filtered(page, report):
    sources = [NAMES[0], "…lert(1)>", "u1"]
    assert report[1].query("significant").source.tolist() == [NAMES[0], NAMES[2], "u1"]
    assert column(page, 2) == sources
    assert len(sources) == page.locator("#network .edge").count() == 3
    assert not page.locator("img").count()

    page.get_by_role("button", name="Target").click()
    assert column(page, 2) == [sources[1], sources[0], sources[2]]
    page.select_option("#verdict", "to merge")
    assert sorted(column(page, 4)) == ["duplicates", "split cell"]
    page.select_option("#verdict", "all listed")
    page.fill("#unit", "u1")
    assert all("u1" in pair for pair in zip(column(page, 2), column(page, 3), strict=True))
    page.fill("#unit", "u")
    assert not column(page, 2)
    assert page.locator("#nothing-note").text_content() == "There is no unit u."


def test_the_merge_advice_opens_its_pairs(page):
    split, duplicates = page.locator("#merges li").all_text_contents()
    assert "split cell" in split
    assert "copy" in duplicates
    assert any(f"duplicates, {share} % of" in duplicates for share in range(38, 43))
    assert "36 µm apart" in duplicates
    assert "split cell: 2." in page.text_content("body")
    page.locator("#merges button").first.click()
    press(page, "ArrowRight")
    assert page.text_content("#pair-title").endswith("duplicates")


def test_nothing_is_cut_off_and_a_zoom_makes_a_bin_wide(page):
    width = page.viewport_size["width"]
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
    assert all("u10" in pair for pair in zip(column(page, 2), column(page, 3), strict=True))
    page.click("#closer")
    assert nodes.count() < len(NAMES)


def test_every_unit_shows_its_likeliest_inputs_and_outputs(new_profile, tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "_MOST_OF_A_VERDICT", 1)
    trains = {**recording(), "silent": []}
    model = SynapticIsing().fit(trains)
    write_review_page(model, trains, tmp_path / "a.html")
    page = new_profile(tmp_path / "a.html")
    for name in "u1", "late", "silent":
        page.fill("#unit", name)
        assert len(column(page, 2)) >= 3
        assert name in page.text_content("#pair-title")
        assert "edges.csv" in page.text_content("#extent")
    page.fill("#unit", "")
    assert page.input_value("#verdict") == "significant"
    assert not page.text_content("#extent")
    page.select_option("#verdict", "none")
    assert page.text_content("#extent").startswith(f"Only {len(column(page, 2))} of ")


def test_a_pair_to_merge_counts_once_even_if_its_rows_differ():
    table = pd.DataFrame(np.argwhere(~np.eye(3, dtype=bool)), columns=["first", "second"]).assign(
        verdict=["synapse", "duplicates", "duplicates", "none", "duplicates", "none"],
        significant=[True] + [False] * 5,
        shared_spikes=[0.9, 0.2, 0.9, 0, 0.2, 0],
        source_spikes=100,
        target_spikes=100,
    )
    pairs, totals = listing.choose_pairs(table, 3, np.zeros(6, bool))
    assert totals == {"significant": 1, "to merge": 2, "none": 2}
    assert pairs.query("group == 'to merge'").shared_spikes.tolist() == [0.9, 0.2]


def test_after_back_the_filters_and_the_list_agree(page):
    page.select_option("#verdict", "none")
    page.fill("#unit", "late")
    press(page, "Enter", "ArrowRight")
    before = column(page, 2), page.text_content("#pair-title"), page.input_value("#verdict")
    page.goto("about:blank")
    page.go_back()
    assert page.input_value("#unit") == "late"
    assert (
        column(page, 2),
        page.text_content("#pair-title"),
        page.input_value("#verdict"),
    ) == before


def test_an_arrow_between_neighbours_is_easy_to_hit_and_a_zoom_keeps_it(new_profile, tmp_path):
    trains = recording()
    model = SynapticIsing(positions=POSITIONS | {"u1": (900, 0), "u10": (901, 0)}).fit(trains)
    write_review_page(model, trains, tmp_path / "a.html")
    page = new_profile(tmp_path / "a.html")
    arrow = page.locator("#network .edge", has_text="u1 → u10")
    page.locator("#network").scroll_into_view_if_needed()
    pixels = arrow.evaluate(
        """(arrow) => {
          const { left, top } = arrow.getBoundingClientRect();
          const grid = [...Array(70).keys()].map((k) => k - 20);
          return grid.flatMap((x) => grid.map((y) => [left + x, top + y]))
            .filter(([x, y]) => document.elementFromPoint(x, y)?.textContent === "u1 → u10");
        }"""
    )
    assert len(pixels) > 24 * 24
    page.mouse.click(*pixels[0])
    assert page.text_content("#pair-title").startswith("u1 → u10")
    for _ in range(4):
        page.click("#closer")
    frame, box = page.locator("#network").bounding_box(), arrow.bounding_box()
    assert frame["x"] < box["x"] < box["x"] + box["width"] < frame["x"] + frame["width"]
    assert frame["y"] < box["y"] < frame["y"] + frame["height"]


@pytest.mark.parametrize(
    ("figure", "text"),
    [("cross", f"{NAMES[2]} → </script>"), ("target-own", "of </script>,"), ("network", NAMES[0])],
)
def test_each_figure_is_saved_whole_with_its_names_as_text(page, figure, text):
    press(page, "ArrowRight")
    svg = ElementTree.parse(downloaded(page, f"#save-{figure}-svg")).getroot()
    assert any(text in each.text for each in svg.iterfind(".//{*}text"))
    assert not {"script", "img"} & {each.tag.partition("}")[2] for each in svg.iter()}
    assert all(each.get("fill") for each in svg.iter() if each is not svg)
    with downloaded(page, f"#save-{figure}-png").open("rb") as stream:
        image = imread(stream, "png")
    assert image.shape[1] == int(4 * float(svg.get("width"))) >= 1400
    is_red = image[..., 0] - image[..., 2] > 0.2
    assert is_red.any() == (figure != "target-own")
    assert (image[0, 0] == 1).all()


def test_on_paper_no_list_is_cut_off(page):
    page.select_option("#verdict", "all listed")
    is_cut = "(list) => list.scrollHeight > list.clientHeight + 1"
    assert page.locator("#scroll").evaluate(is_cut)
    page.emulate_media(media="print")
    assert not page.locator("#scroll").evaluate(is_cut)
    assert not page.locator("button:visible", has_text="Accept").count()
    assert page.locator("#cross .counts").bounding_box()["height"] > 100
