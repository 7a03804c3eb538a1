"""A page of ``kiest synapses``, open in headless Chromium at a laptop's width and a phone's."""

import shutil

import pytest

from kiest import SynapticIsing
from kiest.inspection import edge_table
from kiest.report import write_review_page
from tests.report.pages import OFFLINE, POSITIONS, recording

SCREENS = {
    "laptop": {"viewport": {"width": 1300, "height": 760}},
    "phone": {"viewport": {"width": 390, "height": 800}, "has_touch": True},
}


@pytest.fixture(scope="session")
def report(tmp_path_factory):
    trains = recording()
    model = SynapticIsing(positions=POSITIONS).fit(trains)
    path = tmp_path_factory.mktemp("page") / "report.html"
    write_review_page(model, trains, path, title="a test")
    return path, edge_table(model, trains)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("install Chromium to test the page")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture(params=SCREENS)
def new_profile(request, browser):
    """Yield a function that opens a file in a browser profile of its own."""
    contexts, errors = [], []

    def open_page(path):
        contexts.append(browser.new_context(**SCREENS[request.param]))
        contexts[-1].on("weberror", lambda event: errors.append(event.error))
        contexts[-1].set_default_timeout(10_000)
        page = contexts[-1].new_page()
        page.goto(path.as_uri())
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not errors


@pytest.fixture
def page(new_profile, report):
    return new_profile(report[0])
