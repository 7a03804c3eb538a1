"""What differs between machines: compiler caches, memory limits, encodings and locked files."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kiest
from kiest.cli import main
from kiest.data import bit_kernels
from kiest.runtime import jit, memory

FIT_SCRIPT = "import kiest, numpy; kiest.MaximumLikelihood().fit(numpy.eye({}, dtype=bool))"


def run_python(*arguments, **variables):
    """Run Python in a new process, with further environment variables."""
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | variables
    return subprocess.run(command, env=environment, capture_output=True, encoding="cp1252")


def test_the_cache_is_keyed_on_every_kernel_source(tmp_path):
    package = Path(kiest.__file__).parent
    digests = []
    # The first of these files has no compiled code, so editing it must not change the digest.
    for edited in "dynamics.py", "runtime/lane_math.py", "solvers/regression/passes/losses.py":
        copy = shutil.copytree(package, tmp_path / edited, ignore=lambda *_: ["__pycache__"])
        (copy / edited).write_bytes((copy / edited).read_bytes() + b"#")
        digests.append(jit.sources_digest(copy))
    assert digests[0] == jit.sources_digest()
    assert len(set(digests)) == 3

    kiest.metrics.covariance(np.eye(2))  # This compiles pack_rows, or loads it from the cache.
    cache_folder = Path(bit_kernels.pack_rows.stats.cache_path)
    assert any(cache_folder.glob(f"*pack_rows_{digests[0]}*.nbi"))


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::", "", "memory.max"), ("4:cpu,memory:", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_job_is_found_above_its_step(tmp_path, line, folder, name):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:pids:/x\n{line}/slurm/job/step\n")
    slurm = tmp_path / "sys/fs/cgroup" / folder / "slurm"
    (slurm / "job/step").mkdir(parents=True)
    (slurm / "job/step" / name).write_text("max\n")
    (slurm / "job" / name).write_text(f"{2**30}\n")
    (slurm / name).write_text(f"{2**34}\n")
    assert min(memory.cgroup_limits(tmp_path)) == 2**30


def test_too_many_lags_are_refused_before_any_work():
    spins = np.random.default_rng(0).random((3000, 160)) < 0.1
    with pytest.raises(ValueError, match="n_lags=1500 on 160 units needs"):
        kiest.MaximumLikelihood(n_lags=1500).fit(spins)


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v")
@pytest.mark.slow
def test_work_beyond_ulimit_is_refused():
    size = "psutil.Process().memory_info().vms + 2**30"
    limit = f"import resource, psutil; resource.setrlimit(resource.RLIMIT_AS, [{size}] * 2)"
    process = run_python("-c", f"import kiest; {limit}; {FIT_SCRIPT.format(6000)}")
    assert "ValueError: Fitting these data" in process.stderr


@pytest.mark.slow
def test_a_disabled_compiler_is_named():
    error = run_python("-c", FIT_SCRIPT.format(3), NUMBA_DISABLE_JIT="1").stderr.splitlines()[-1]
    assert error.startswith("RuntimeError: NUMBA_DISABLE_JIT")


@pytest.mark.slow
def test_a_narrow_code_page_does_not_stop_a_fit(tmp_path):
    path = tmp_path / "Δt.csv"
    main(["simulate", "--out", str(path), "--n-spins", "3"])
    process = run_python(
        "-m", "kiest", "fit", path, "--out", tmp_path / "out", PYTHONIOENCODING="cp1252"
    )
    assert process.returncode == 0
    assert "\\u0394t.csv" in process.stdout


@pytest.mark.usefixtures("in_scratch_folder")
def test_a_locked_result_leaves_the_earlier_ones_together(monkeypatch, capsys):
    main(["simulate", "--out", "a.csv", "--n-spins", "3"])
    main(["fit", "a.csv", "--out", "out"])
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert {path.stat().st_mode for path in before} == {Path("a.csv").stat().st_mode}
    original_replace = os.replace

    def replace_unless_locked(source, target):
        if Path("out/couplings.csv") in (Path(source), Path(target)):
            raise PermissionError(13, "The file is in use")
        original_replace(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_locked)
    assert main(["fit", "a.csv", "--out", "out", "--overwrite", "--alpha", "99"]) == 1
    assert "couplings.csv cannot be replaced" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
