"""Decisions are never lost, nor made by accident."""

import shutil

import pandas as pd
import pytest

from kiest import SynapticIsing
from kiest.inspection import apply_decisions, edge_modulation, edge_table
from kiest.report import decisions_by_recording, recording_names, write_review_page
from tests.report.pages import NAMES, column, downloaded, load, press, recording, saved


def tally(page):
    return page.text_content("#tally")


def test_two_tabs_keep_each_others_decisions(page):
    other = page.context.new_page()
    other.goto(page.url)
    page.select_option("#verdict", "all listed")
    press(page, *"aarr")
    other.select_option("#verdict", "to merge")
    press(other, "a")
    page.wait_for_function("decisions.count('accepted') === 3")
    page.reload()
    assert tally(page) == tally(other) == "3 accepted, 2 rejected"
    assert len(saved(page)) == 5


def test_no_key_decides_by_accident(page):
    page.focus("#verdict")
    page.keyboard.press("a")
    page.keyboard.press("Escape")
    page.locator("#unit").press_sequentially("ar")
    page.fill("#unit", "")
    page.keyboard.press("Enter")
    page.select_option("#verdict", "significant")
    page.evaluate("document.body.style.paddingBottom = '2000px'; scrollTo(0, 1e5)")
    page.keyboard.press("a")  # The pair is out of sight.
    assert tally(page) == "0 accepted, 0 rejected"
    for _ in range(20):
        page.keyboard.down("a")
    page.keyboard.up("a")
    page.dblclick("#reject")
    assert column(page, 0) == ["✓", "✗", ""]
    press(page, *"arrrc")  # Only the first of these has a pair left.
    assert column(page, 0) == ["✓", "✗", "✓"]
    assert "end of this list" in page.text_content("#nothing-note")


def test_a_reload_keeps_the_place_and_what_can_be_undone(page):
    press(page, "r", "ArrowLeft", "a", "r")
    page.reload()
    assert page.text_content("#pair-title").startswith("u1 → u10")
    press(page, "u", "Control+z")
    assert column(page, 0) == ["✗", "", ""]
    assert page.text_content("#pair-title").startswith(NAMES[0])


def test_the_file_says_exactly_what_was_decided(page, report):
    press(page, "a", "r")
    page.select_option("#verdict", "none")
    press(page, "a", "y")
    rows = saved(page)
    assert rows[["verdict", "called", "decision"]].to_numpy().tolist() == [
        ["synapse", True, "accepted"],
        ["synapse", True, "rejected"],
        ["synapse", True, "undecided"],
        ["none", False, "accepted"],
        ["synapse", False, "accepted"],
    ]
    assert rows.sign[:4].tolist() == ["excitatory"] * 3 + [""]
    assert rows.source[0] == "'=SUM(A1)"
    reviewed = apply_decisions(report[1], downloaded(page, "#save")).query("significant")
    assert reviewed.decision.tolist() == ["accepted", "undecided", "accepted"]
    assert reviewed.target.tolist() == rows.target[[0, 2, 4]].tolist()


def test_a_review_moves_to_another_profile_and_through_a_spreadsheet(
    page, new_profile, report, tmp_path
):
    press(page, "a", "r")
    page.select_option("#verdict", "to merge")
    press(page, "a")
    rows = saved(page)
    edited = rows.rename(columns=str.title).assign(Source=rows.source.str.lstrip("'"))[::-1]
    text = "My review\n\n" + edited.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "edited.csv").write_text(text, "utf-16", newline="\r\n")
    for path in downloaded(page, "#save"), tmp_path / "edited.csv":
        other = new_profile(report[0])
        assert load(other, path).startswith("Loaded 3 ")
        assert saved(other).equals(rows)
        assert apply_decisions(report[1], path).equals(apply_decisions(report[1], rows))
    other.click("#undo")
    assert tally(other) == "0 accepted, 0 rejected"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n", "no columns"),
        ("source,target,decision\nu1,u10,maybe\n", "maybe"),
        ("source,target,decision\n7,8,accepted\n", "none of its pairs"),
    ],
)
def test_a_wrong_file_loads_nothing_and_says_why(page, tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    assert cause in load(page, tmp_path / "a.csv")
    assert tally(page) == "0 accepted, 0 rejected"


def test_a_review_outlasts_a_merge_but_reaches_no_other_animal(page, new_profile, tmp_path):
    press(page, "a", "r")
    page.select_option("#verdict", "to merge")
    press(page, "a")
    rows = saved(page)
    merged = dict(reversed([*recording().items()]))
    merged["whole"] = sorted([*merged.pop("early"), *merged.pop("late")])
    model = SynapticIsing().fit(merged)
    write_review_page(model, merged, tmp_path / "plain.html")
    write_review_page(model, merged, tmp_path / "given.html", decisions=rows)
    write_review_page(SynapticIsing().fit(recording(1)), recording(1), tmp_path / "other.html")

    page.goto((tmp_path / "plain.html").as_uri())
    assert column(page, 0) == ["✓", "✗", ""]
    page.goto((tmp_path / "other.html").as_uri())
    assert tally(page) == "0 accepted, 0 rejected"
    fresh = new_profile(tmp_path / "given.html")
    assert column(fresh, 0) == ["✓", "✗", ""]
    assert saved(fresh).drop(columns="proba").equals(rows.drop(columns="proba"))
    press(fresh, "c")
    fresh.reload()
    assert column(fresh, 0) == ["", "✗", ""]
    with pytest.warns(UserWarning, match="1 of the 3 decisions"):
        assert apply_decisions(edge_table(model, merged), rows).significant.sum() == 2


def test_a_browser_that_stores_nothing_says_so_and_still_saves(page):
    page.add_init_script("Storage.prototype.setItem = () => { throw new Error('full'); }")
    page.reload()
    press(page, "a")
    assert "cannot store" in page.text_content("#message")
    assert saved(page).decision[0] == "accepted"


@pytest.mark.slow
def test_firefox_keeps_the_decisions_of_two_tabs(report, tmp_path):
    driver = pytest.importorskip("marionette_driver.marionette")
    if not (firefox := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("install Firefox to test the page in it")
    browser = driver.Marionette(bin=firefox, headless=True, gecko_log=str(tmp_path / "log"))
    try:
        browser.start_session()
        tabs = [browser.current_window_handle, browser.open(type="tab")["handle"]]
        for tab in tabs:
            browser.switch_to_window(tab)
            browser.navigate(report[0].as_uri())
        for tab, buttons in zip(
            tabs, (["accept", "reject"], ["next", "next", "accept"]), strict=True
        ):
            browser.switch_to_window(tab)
            for button in buttons:
                browser.find_element("id", button).send_keys(" ")
        browser.switch_to_window(tabs[0])
        browser.refresh()
        assert browser.find_element("id", "tally").text == "2 accepted, 1 rejected"
        assert browser.find_element("id", "pair-title").text.startswith("u1 → u10")
    finally:
        browser.cleanup()


def test_decisions_on_a_study_hold_for_their_own_recording():
    table = pd.DataFrame(
        {"source": "007", "target": 2, "significant": True, "recording": ["a", "b"]}
    )
    review = pd.DataFrame({"source": [7.0], "target": "2", "decision": " Rejected"})
    assert apply_decisions(table, review.assign(recording="b")).significant.tolist() == [
        True,
        False,
    ]
    with pytest.raises(ValueError, match="column recording"):
        apply_decisions(table, review)
    with pytest.raises(ValueError, match="both accept and reject"):
        apply_decisions(table[:1], pd.concat([review, review.assign(decision="accepted")]))


def test_an_accepted_rival_overrules_a_later_call_and_holds_both_ways():
    table = pd.DataFrame(
        {"source": [1, 2, 3, 4], "target": [2, 1, 4, 3], "significant": [True] + [False] * 3}
    ).assign(verdict=["synapse", "none", "duplicates", "duplicates"])
    review = table.loc[[0, 3]].assign(verdict=["shared drive", "duplicates"], decision="accepted")
    reviewed = apply_decisions(table, review)
    assert reviewed.decision.tolist() == ["rejected", "undecided", "accepted", "accepted"]
    assert not reviewed.significant.any()


def test_the_buttons_stay_in_place_from_pair_to_pair(page):
    page.select_option("#verdict", "all listed")
    place = "(next) => [next.offsetLeft, next.offsetTop - byId('pair').offsetTop]"
    first = page.locator("#next").evaluate(place)
    for _ in range(5):
        page.click("#next")
        assert page.locator("#next").evaluate(place) == first


def test_a_recording_keeps_its_name_and_its_own_decisions():
    files = ["m1/spikes.csv", "m2/spikes.csv", "01.csv"]
    assert list(recording_names(files)) == [*recording_names(files[:2]), "01"] == ["m1", "m2", "01"]
    review = pd.DataFrame({"recording": ["m1"], "source": 1, "target": 2, "decision": "accepted"})
    assert len(decisions_by_recording(review, files[:1], each=False)[None]) == 1
    for each in False, True:
        with pytest.raises(ValueError, match="m1"):
            decisions_by_recording(review, files[1:2], each)


@pytest.mark.parametrize("by", ["time", "interval"])
def test_a_called_synapse_shows_its_curve(page, tmp_path, by):
    assert page.locator("#change").is_hidden()
    trains = recording()
    model = SynapticIsing().fit(trains)
    curves = edge_modulation(model, trains, by=by, random_state=0)
    write_review_page(model, trains, tmp_path / "curves.html", modulation=curves)
    page.goto((tmp_path / "curves.html").as_uri())
    n_known = curves[curves.source == NAMES[0]].estimate.count()
    assert len(page.get_attribute("#curve polyline", "points").split()) == n_known
    assert "transmission" in downloaded(page, "#change button >> nth=0").read_text()
    page.select_option("#verdict", "to merge")
    assert page.locator("#change").is_hidden()
