import gc
import os

import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from kiest.io import read_spins

matplotlib.use("Agg")
# Compiling makes millions of objects, and looking through them less often saves time.
gc.set_threshold(50_000)
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)  # The workers already have a core each.
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def recordings(pytestconfig):
    if "KIEST_DATA" not in os.environ:
        pytest.skip("set KIEST_DATA to the folder of real recordings")
    return pytestconfig.invocation_params.dir / os.environ["KIEST_DATA"]


@pytest.fixture(scope="session")
def retina(recordings):
    return read_spins(recordings / "bint_fishmovie32_100.mat", axes=("trial", "spin", "time"))


@pytest.fixture
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
