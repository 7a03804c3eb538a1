"""Draw the pictures of the manual, by running the examples of its pages."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks.measure import recording
from tests.report.pages import OFFLINE
from tests.test_docs import PAGES, RECORDINGS, ROOT, run_examples

IMAGES = ROOT / "docs/images"


def photograph_the_review():
    """Save the page that the route for spike times has written, with its first pair open."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page = browser.new_page(viewport={"width": 1200, "height": 720})
        page.goto(Path("results/report.html").resolve().as_uri())
        page.screenshot(path=IMAGES / "review.png")


if __name__ == "__main__":
    for name, text in PAGES.items():
        pictures = re.findall(r'savefig\("(.+?)"', text)
        if not pictures:
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for file_name in RECORDINGS.get(name, []):
                shutil.copy(recording(file_name), ".")
            run_examples(name)
            for picture in pictures:
                shutil.copy(picture, IMAGES)
            if name == "tutorial.md":
                photograph_the_review()
