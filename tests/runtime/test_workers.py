"""Fits on a real Dask cluster, with worker processes on loopback."""

import os
import time

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import kiest
from benchmarks.simulations.spiking import wide_probe
from kiest.datasets import make_kinetic_ising
from kiest.runtime.workers import map_tasks
from kiest.solvers.regression import solve

SPINS = make_kinetic_ising(4000, 100, random_state=0)[0]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_dask_workers_give_the_couplings_of_threads(client):
    def n_executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = n_executed()
    with joblib.parallel_config(backend="dask"):
        remote = kiest.MaximumLikelihood(n_jobs=-1).fit(SPINS)
    assert_array_equal(remote.coef_, kiest.MaximumLikelihood(n_jobs=2).fit(SPINS).coef_)
    assert n_executed() > before

    def ran_the_kernel():
        from kiest.solvers.regression.passes.kernels import sweep

        return bool(sweep.signatures)

    assert any(client.run(ran_the_kernel).values())


@pytest.mark.slow
def test_dask_workers_share_the_pairs_of_synaptic_ising(client):
    trains, _ = wide_probe(60, 200.0)
    local = kiest.SynapticIsing(n_jobs=2).fit(trains)
    with joblib.parallel_config(backend="dask"):
        remote = kiest.SynapticIsing(n_jobs=-1).fit(trains)
    assert_array_equal(remote.inclusion_proba_, local.inclusion_proba_)
    assert_array_equal(remote.coef_, local.coef_)

    def searched():
        from kiest.solvers.synapses.search_kernels import explain_pair

        return bool(explain_pair.signatures)

    assert all(client.run(searched).values())


def test_data_reach_each_worker_once(client):
    def identify_copy(shared, task):
        """Name the worker, and its copy of the data by the first task that saw that copy."""
        time.sleep(0.05)  # This gives every worker time to take a task.
        return os.getpid(), shared.setdefault("first task to see this copy", task)

    with joblib.parallel_config(backend="dask"):
        copies = set(map_tasks(identify_copy, {"spins": SPINS}, range(20), n_jobs=-1))
    workers = {pid for pid, _ in copies}
    assert os.getpid() not in workers
    assert len(copies) == len(workers)


def test_a_fit_survives_the_loss_of_a_worker(client, tmp_path, monkeypatch):
    expected = kiest.MaximumLikelihood().fit(SPINS)
    marker = tmp_path / "died"
    solve_block = solve._solve_block

    def die_once(shared, block):
        if block.start == 32 and not marker.exists():
            marker.touch()
            os._exit(1)
        return solve_block(shared, block)

    monkeypatch.setattr(solve, "_solve_block", die_once)
    with joblib.parallel_config(backend="dask"):
        model = kiest.MaximumLikelihood(n_jobs=-1).fit(SPINS)
    assert marker.exists()
    assert np.array_equal(model.coef_, expected.coef_)
