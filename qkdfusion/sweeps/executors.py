"""Running tasks through a `concurrent.futures` executor: local processes, Dask, or the caller's own."""

import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager

from qkdfusion.errors import InputError, missing_extra
from qkdfusion.sweeps.points import Task, compute, failed
from qkdfusion.sweeps.table import SweepRow

Record = Callable[[SweepRow], None]

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def run_on(executor: Executor, tasks: Iterator[Task], window: int, record: Record) -> list[Task]:
    """Keep `window` tasks in flight. If the executor breaks, stop and return the tasks that it lost."""
    running: dict[Future[SweepRow], Task] = {}
    lost: list[Task] = []
    try:
        while True:
            for task in itertools.islice(tasks, 0 if lost else window - len(running)):
                try:
                    running[executor.submit(compute, task)] = task
                except BrokenExecutor:
                    lost.append(task)
                    break
            if not running:
                return lost
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task = running.pop(future)
                try:
                    row = future.result()
                except BrokenExecutor:
                    lost.append(task)
                    continue
                except Exception as error:  # Dask's verdict on a task that kills its workers, for one.
                    row = failed(task.row, error)
                record(row)
    finally:
        for future in running:
            future.cancel()


def give_up(tasks: Iterator[Task], record: Record) -> None:
    for task in tasks:
        record(failed(task.row, InputError("Its worker died, perhaps for lack of memory. Use fewer jobs.")))


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C, and ends its workers.

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def _local_pool(jobs: int, threads: int) -> Generator[Executor]:
    # loky starts clean processes without needing the caller's script to have a __main__ guard.
    from loky import ProcessPoolExecutor

    environment = dict.fromkeys(_THREAD_VARIABLES, str(threads))
    pool = ProcessPoolExecutor(jobs, initializer=_start_worker, initargs=(os.getpid(),), env=environment)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def run_locally(tasks: Iterator[Task], jobs: int, threads: int, record: Record) -> None:
    while True:
        with _local_pool(jobs, threads) as pool:
            suspects = run_on(pool, tasks, jobs, record)
        if not suspects:
            return
        # A death takes the whole pool down. Alone, each task shows whether it was the cause.
        for task in suspects:
            with _local_pool(1, threads) as pool:
                give_up(iter(run_on(pool, iter([task]), 1, record)), record)


@contextmanager
def dask_executor(address: str) -> Generator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("Running on a cluster", "Dask", "cluster") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        yield client.get_executor(pure=False)
