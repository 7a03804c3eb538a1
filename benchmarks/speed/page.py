"""The review page of a large recording."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import kiest
from benchmarks.measure import N_JOBS, fastest
from benchmarks.simulations.spiking import wide_probe
from kiest.report import write_review_page


def opening():
    """The page for 2,000 units over five minutes, until Chromium has drawn its first pair."""
    from playwright.sync_api import sync_playwright

    from tests.report.pages import OFFLINE

    trains, _ = wide_probe(2000, 300.0)
    fit, model = fastest(partial(kiest.SynapticIsing(n_jobs=N_JOBS).fit, trains), 1e-9)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        path = Path(folder, "report.html")
        writing, _ = fastest(partial(write_review_page, model, trains, path), 1e-9)
        size = path.stat().st_size / 1e6
        print(f"  The fit takes {fit:.0f} s, and writing the page's {size:.0f} MB {writing:.0f} s")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page = browser.new_page()

        def open_page():
            page.goto(path.as_uri())
            page.screenshot()

        opened, _ = fastest(open_page, 1e-9)
        decided, _ = fastest(lambda: (page.keyboard.press("a"), page.screenshot()), 1e-9)
        print(f"  It opens in {opened:.1f} s, and a decision takes {decided:.2f} s")
