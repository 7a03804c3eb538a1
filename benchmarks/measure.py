"""Clocks, a memory gauge, and the real recordings."""

import argparse
import os
import re
import time
import warnings
from pathlib import Path

import numpy as np

from kiest.io import read_spins

N_JOBS = 2


def fastest(function, budget=2.0):
    """Return the least time of repeated calls within about ``budget`` seconds, and the result."""
    times = []
    while sum(times) < budget and len(times) < 50:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def resident(field):
    """Return the megabytes that this process holds now ("VmRSS") or at its peak ("VmHWM")."""
    status = Path("/proc/self/status")
    return (
        int(re.search(rf"{field}:\s*(\d+)", status.read_text())[1]) / 1024
        if status.exists()
        else np.nan
    )


def forget_peak():
    if (path := Path("/proc/self/clear_refs")).exists():
        path.write_text("5")


def recording(name):
    """Return the path of a real recording, or say why it is skipped."""
    if "KIEST_DATA" in os.environ:
        return Path(os.environ["KIEST_DATA"]) / name
    print(f"  {name} is skipped: set KIEST_DATA to the folder of real recordings")
    return None


def load_retina(n_cells=160):
    """Return the most active retina cells as (repeats, bins, cells), or None."""
    if (path := recording("bint_fishmovie32_100.mat")) is None:
        return None
    spins = read_spins(path, axes=("trial", "spin", "time"))
    cells = np.sort(np.argsort(spins.sum(axis=(0, 1)), kind="stable")[-n_cells:])
    return np.ascontiguousarray(spins[:, :, cells])


def run_sections(description, sections):
    """Run the sections that the command line names, or else all of them."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(by_name)} (default: all)")
    chosen = parser.parse_args().sections or list(by_name)
    if unknown := set(chosen) - by_name.keys():
        parser.error(f"there is no section {unknown.pop()}")
    warnings.simplefilter("ignore")
    for name in chosen:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()
