"""The threads that kiest keeps between fits."""

import multiprocessing
import threading
import time

import pytest

from kiest.runtime import workers
from kiest.runtime.workers import map_threads, n_jobs_within_memory


def squares(n):
    return map_threads(lambda k: k * k, range(n), 2)


def test_no_more_threads_work_than_were_asked_for_and_they_are_kept():
    def name_thread(_):
        time.sleep(0.002)
        return threading.get_ident()

    map_threads(name_thread, range(8), 4)
    time.sleep(0.1)  # They take a moment to report that they are idle.
    before = {thread.ident for thread in threading.enumerate()}
    used = set(map_threads(name_thread, range(20), 2))
    assert len(used) <= 2
    assert used <= before


def test_tasks_may_have_tasks_of_their_own():
    assert map_threads(squares, [2, 3, 4], 3) == [[0, 1], [0, 1, 4], [0, 1, 4, 9]]


def test_an_error_reaches_the_caller_only_once_no_task_is_running():
    started, ended = [], []

    def fail_first(k):
        if not k:
            raise IndexError("the task's own")
        started.append(k)
        time.sleep(0.02)
        ended.append(k)

    with pytest.raises(IndexError, match="the task's own"):
        map_threads(fail_first, range(500), 2)
    assert sorted(started) == sorted(ended)
    assert len(started) < 499
    assert squares(3) == [0, 1, 4]


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_process_starts_threads_of_its_own():
    expected = squares(5)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(squares, [5]).get(timeout=30) == expected


def test_large_tasks_get_only_the_workers_that_fit_in_memory(monkeypatch):
    monkeypatch.setattr(workers, "memory_left", lambda: 1000)
    assert [n_jobs_within_memory(8, size) for size in (100, 300, 5000)] == [8, 3, 1]
