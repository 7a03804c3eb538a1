"""This tree against the release, by turns in one run."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import N_JOBS, load_retina
from benchmarks.ratios import standard

RELEASE = "8caa767"
_ROOT, _TURNS = Path(__file__).parents[1], 8
_PROGRAM = """
import sys, timeit, numpy, kiest
spins, model = numpy.load(sys.argv[1]), kiest.MaximumLikelihood(n_jobs={n_jobs})
model.fit(spins)
print(min(timeit.repeat(lambda: model.fit(spins), number=1, repeat={repeats})))
"""


def _seconds(tree, path, repeats):
    command = [sys.executable, "-c", _PROGRAM.format(n_jobs=N_JOBS, repeats=repeats), path]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return float(subprocess.check_output(command, cwd=tree, env=environment))


def release():
    """The dense and the retina fit, against the same at the release."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "kiest"], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder)
        for name, spins, repeats in ("dense", standard()[0], 100), ("retina", load_retina(), 3):
            if spins is None:
                continue
            np.save(path := Path(folder) / "spins.npy", spins)
            turns = [[_seconds(t, path, repeats) for t in (folder, _ROOT)] for _ in range(_TURNS)]
            then, now = np.min(turns, axis=0)
            print(
                f"  {name}: {now:.4f} s, against {then:.4f} s at {RELEASE}: {now / then:.2f} times"
            )
