"""Running one function over blocks of spins, on threads or on a cluster."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Generic, Protocol, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import ThreadingBackend, get_active_backend
from threadpoolctl import ThreadpoolController

from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import memory_left
from kiest.runtime.progress import progress

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

# How often tasks are submitted before a cancellation is passed on. Further attempts would survive
# more lost workers, but would take longer to report a task that always kills its worker.
_MAX_ATTEMPTS = 3
# More threads than any machine has cores, so that no call has to wait for the threads of another.
_MOST_THREADS = 4096


class _ThreadLimit(Protocol):
    """The object that threadpoolctl returns when it limits the number of threads."""

    def restore_original_limits(self) -> None: ...


_thread = threading.local()
_blas_lock = threading.Lock()
# The limit that is in force, listed once for each open ``single_blas_thread`` block.
_blas_limits: list[_ThreadLimit] = []


def stop_if_interrupted() -> None:
    """End a worker thread's task if its caller has stopped waiting, as after Ctrl-C."""
    if hasattr(_thread, "is_over") and _thread.is_over.is_set():
        raise CancelledError


def spin_blocks(n_spins: int) -> list[slice]:
    """Cut the spins into blocks of 16. The blocks do not depend on the number of workers."""
    return [slice(first, min(first + WIDTH, n_spins)) for first in range(0, n_spins, WIDTH)]


@cache
def _blas_controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, so that it does not compete with the workers.

    The limit holds for the whole process. The first thread to enter sets it, and the last to leave
    restores the original setting.
    """
    with _blas_lock:
        limit = _blas_limits[0] if _blas_limits else _blas_controller().limit(limits=1)
        _blas_limits.append(limit)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


class _SentOnce(Generic[Shared]):
    """A wrapper for the data that all tasks read, which makes Dask receive them only once."""

    def __init__(self, value: Shared) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        # joblib sends a small argument with every task, and a large one ahead of them all. It does
        # not see the arrays inside an object, so the wrapper always claims to be large.
        return 2**20


def _run_task(
    function: Callable[[Shared, Task], Result], shared: _SentOnce[Shared], task: Task
) -> Result:
    with single_blas_thread():
        return function(shared.value, task)


def map_tasks(
    function: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Sequence[Task],
    n_jobs: int | None = None,
    verbose: bool = False,
) -> list[Result]:
    """Return ``[function(shared, task) for task in tasks]``, computed on joblib's backend."""
    return list(iterate_tasks(function, shared, tasks, n_jobs, verbose))


def iterate_tasks(
    function: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Sequence[Task],
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Iterator[Result]:
    """Yield what ``map_tasks`` lists, so that the caller need not hold it all."""
    n_done = 0
    n_failed_attempts = 0
    with progress(len(tasks), "block", verbose) as advance:
        while n_done < len(tasks):
            try:
                for result in _iterate_results(function, shared, tasks[n_done:], n_jobs):
                    n_done += 1
                    advance()
                    yield result
            except CancelledError:
                # Dask cancels the tasks if it loses the only worker that holds the shared data.
                n_failed_attempts += 1
                if n_failed_attempts == _MAX_ATTEMPTS:
                    raise


def n_jobs_within_memory(n_jobs: int | None, bytes_for_each: float) -> int | None:
    """Return ``n_jobs``, or fewer if this machine has no room for so many tasks at once."""
    n_fitting = max(1, int(memory_left() // bytes_for_each))
    return n_jobs if effective_n_jobs(n_jobs) <= n_fitting else n_fitting


def map_threads(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None,
    verbose: bool = False,
) -> list[Result]:
    """Return ``[function(task) for task in tasks]``, computed on threads whatever the backend.

    This is for work that writes to shared arrays, and so has to stay in this process.
    """
    if not n_jobs:
        _, configured_n_jobs = get_active_backend(prefer="threads")
        n_jobs = configured_n_jobs or 1
    with parallel_config("threading", n_jobs=n_jobs):
        return map_tasks(lambda _, task: function(task), None, tasks, verbose=verbose)


def _iterate_results(
    function: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Sequence[Task],
    n_jobs: int | None,
) -> Iterator[Result]:
    """Yield the results of the tasks in order, as early as the backend can deliver them."""
    run = partial(_run_task, function)
    wrapped = _SentOnce(shared)
    backend, _ = get_active_backend(prefer="threads")
    return_as = "generator" if getattr(backend, "supports_return_generator", False) else "list"
    parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as=return_as)
    if type(backend) is not ThreadingBackend:
        yield from parallel(delayed(run)(wrapped, task) for task in tasks)
        return

    n_threads = min(backend.effective_n_jobs(parallel.n_jobs), len(tasks))
    if n_threads <= 1:
        for task in tasks:
            yield run(wrapped, task)
    else:
        with single_blas_thread():
            yield from _on_threads(partial(run, wrapped), tasks, n_threads)


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return the threads of a process. A forked one has none of its parent's.

    They are started as needed, and then kept, since a new thread must first obtain its memory.
    """
    return ThreadPoolExecutor(_MOST_THREADS, "kiest")


def _on_threads(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_threads: int
) -> Iterator[Result]:
    """Yield the results in order. joblib would look for them only every 10 ms, a whole fit."""
    futures: deque[Future[Result]] = deque(Future() for _ in tasks)
    waiting = deque(zip(tasks, futures, strict=True))
    is_over = threading.Event()

    def work() -> None:
        _thread.is_over = is_over
        with suppress(IndexError):  # No task is left.
            while not is_over.is_set():
                task, future = waiting.popleft()
                try:
                    future.set_result(function(task))
                except BaseException as error:
                    future.set_exception(error)

    workers = [_pool(os.getpid()).submit(work) for _ in range(n_threads)]
    try:
        while futures:
            yield futures.popleft().result()
    finally:
        is_over.set()
        wait(workers)
