"""A small recording with awkward names, and helpers for its page."""

import numpy as np
import pandas as pd

from benchmarks.simulations.spiking import one_way, split_cell
from kiest.preprocessing import SpikeTrains

NAMES = ["=SUM(A1)", 'a,"b"', "<img src=x onerror=alert(1)>", "</script>", "u1", "u10"]
NAMES += ["$x", "copy", "early", "late"]
POSITIONS = {name: (30 * k, 20 * (k % 2)) for k, name in enumerate(NAMES)}
OFFLINE = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]


def recording(seed=0):
    rng = np.random.default_rng(seed)
    units = [unit for share in (0.3, 0.1, 0.05) for unit in one_way(rng, share, 0.002, 0.0003)]
    units += one_way(rng, 0.4, 0.0002, 0.00003) + split_cell(rng, 0.9, 0.004, 0.5)
    return SpikeTrains(dict(zip(NAMES, units, strict=True)))


def column(page, number):
    """Return a column of the list, counted from the rank. The marks are column 0."""
    return page.locator(f"#rows td:nth-child({number + 1})").all_text_contents()


def press(page, *keys):
    for key in keys:
        page.locator("#review .pair").scroll_into_view_if_needed()
        page.keyboard.press(key)


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(button)
    return download.value.path()


def saved(page):
    return pd.read_csv(downloaded(page, "#save"), keep_default_na=False)


def load(page, path):
    page.evaluate("tell('')")
    page.set_input_files("#file", path)
    return page.locator("#message:visible").text_content()
