"""What differs on other people's machines."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kiest
from kiest.cli import main
from kiest.data.rasters import bit_kernels
from kiest.runtime import jit, memory

FIT = "import kiest, numpy; kiest.MaximumLikelihood().fit(numpy.eye({}, dtype=bool))"


def run(*arguments, **environment):
    command, environment = [sys.executable, *map(str, arguments)], os.environ | environment
    return subprocess.run(command, env=environment, capture_output=True, encoding="cp1252")


def test_the_cache_is_keyed_on_every_kernel_source(tmp_path):
    package, digests = Path(kiest.__file__).parent, []
    for edited in "dynamics.py", "runtime/lane_math.py", "solvers/regression/passes/losses.py":
        copy = shutil.copytree(package, tmp_path / edited, ignore=lambda *_: ["__pycache__"])
        (copy / edited).write_bytes((copy / edited).read_bytes() + b"#")
        digests.append(jit.sources_digest(copy))
    assert digests[0] == jit.sources_digest()
    assert len(set(digests)) == 3
    kiest.metrics.covariance(np.eye(2))
    assert any(Path(bit_kernels.pack_rows.stats.cache_path).glob(f"*pack_rows_{digests[0]}*.nbi"))


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::", "", "memory.max"), ("4:cpu,memory:", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_job_is_found_above_its_step(tmp_path, line, folder, name):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:pids:/x\n{line}/slurm/job/step\n")
    (step := tmp_path / "sys/fs/cgroup" / folder / "slurm/job/step").mkdir(parents=True)
    for group, limit in zip((step, *step.parents), ("max", 2**30, 2**34), strict=False):
        (group / name).write_text(f"{limit}\n")
    assert min(memory.cgroup_limits(tmp_path)) == 2**30


def test_too_many_lags_are_refused_before_any_work():
    spins = np.random.default_rng(0).random((3000, 160)) < 0.1
    with pytest.raises(ValueError, match="n_lags=1500 on 160 units needs"):
        kiest.MaximumLikelihood(n_lags=1500).fit(spins)


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v")
def test_work_beyond_ulimit_is_refused():
    size = "psutil.Process().memory_info().vms + 2**30"
    limit = f"import resource, psutil; resource.setrlimit(resource.RLIMIT_AS, [{size}] * 2)"
    assert (
        "ValueError: Fitting these data"
        in run("-c", f"import kiest; {limit}; {FIT.format(6000)}").stderr
    )


def test_a_disabled_compiler_is_named():
    error = run("-c", FIT.format(3), NUMBA_DISABLE_JIT="1").stderr.splitlines()[-1]
    assert error.startswith("RuntimeError: NUMBA_DISABLE_JIT")


@pytest.mark.slow
def test_a_narrow_code_page_does_not_stop_a_fit(tmp_path):
    main(["simulate", "--out", str(path := tmp_path / "Δt.csv"), "--n-spins", "3"])
    done = run("-m", "kiest", "fit", path, "--out", tmp_path / "out", PYTHONIOENCODING="cp1252")
    assert done.returncode == 0
    assert "\\u0394t.csv" in done.stdout


@pytest.mark.usefixtures("in_scratch_folder")
def test_a_locked_result_leaves_the_earlier_ones_together(monkeypatch, capsys):
    main(["simulate", "--out", "a.csv", "--n-spins", "3"])
    main(["fit", "a.csv", "--out", "out"])
    before, replace = {p: p.read_bytes() for p in Path("out").iterdir()}, os.replace
    assert {p.stat().st_mode for p in before} == {Path("a.csv").stat().st_mode}

    def locked(source, target):
        if Path("out/couplings.csv") in (Path(source), Path(target)):
            raise PermissionError(13, "The file is in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    assert main(["fit", "a.csv", "--out", "out", "--overwrite", "--alpha", "99"]) == 1
    assert "couplings.csv cannot be replaced" in capsys.readouterr().err
    assert {p: p.read_bytes() for p in Path("out").iterdir()} == before
