"""Share a job's paths among threads, or among the workers of an executor."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from itertools import islice
from pathlib import Path
from typing import Any

from hybridnb._sampling.batch import Batch, Job
from hybridnb._sampling.progress import Progress
from hybridnb._sampling.scheduler import Output, Tally
from hybridnb._validation import shown

_POLL_SECONDS = 0.1  # between updates of the progress bar
_LEAST_THREAD_PART = 512  # paths, enough that the last few, in half-empty lanes, cost little
_REMOTE_PARTS = 256  # enough to balance a cluster, and few enough for its scheduler
_LEAST_REMOTE_PART = 16  # paths, which fill a vector
_REMOTE_PART_BYTES = 500_000  # Dask warns about a message much larger
_IN_FLIGHT_BYTES = 32_000_000  # results that may wait to be copied home
_QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])
_CGROUP = Path("/sys/fs/cgroup")


def thread_count() -> int:
    """HYBRIDNB_THREADS, or the CPUs that this process may use, within its container's quota."""
    if setting := os.environ.get("HYBRIDNB_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"HYBRIDNB_THREADS must be a whole number from 1 up, but is {shown(setting)}.")
        return int(setting)
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for names in _QUOTA_FILES:
        with contextlib.suppress(OSError, ValueError):  # no container, or the word "max"
            quota, period = map(int, " ".join((_CGROUP / name).read_text() for name in names).split())
            count = min(count, max(1, quota // period)) if quota > 0 else count
    return count


def run(job: Job, executor: Executor | None, progress: bool | None) -> tuple[Output, list[Tally]]:
    """A job's output, and the tally of each part."""
    output = job.new_output()
    if executor is None:
        return output, on_threads(job, output, progress)
    return output, _on_executor(job, output, executor, progress)


def run_alone(job: Job) -> tuple[int, Output, Tally]:
    """What a remote worker does. It compiles for itself, so it needs no shared disk."""
    batch = Batch(job, job.kernel(), output := job.new_output())
    while not batch.finished:
        batch.advance()
    return job.first, output, batch.tally


def on_threads(
    job: Job, output: Output, progress: bool | None, after_turn: Callable[[Batch], Any] = lambda batch: None
) -> list[Tally]:
    """Fill `output`. This thread only waits, so an interrupt never falls inside a call to numba."""
    threads, kernel, stop = min(thread_count(), job.paths), job.kernel(), threading.Event()
    batches = [
        Batch(job.part(first, size), kernel, output.rows(first, size))
        for first, size in _shrinking_parts(job.paths, threads)
    ]

    def work(batch: Batch) -> Tally:
        while not (batch.finished or stop.is_set()):
            batch.advance()
            after_turn(batch)
        return batch.tally

    def done() -> float:
        return sum(batch.paths_done for batch in batches)

    with ThreadPoolExecutor(threads) as pool:
        try:
            tasks = (pool.submit(work, batch) for batch in batches)
            return list(_results(job, tasks, len(batches), progress, done))
        finally:
            stop.set()


def _shrinking_parts(paths: int, threads: int) -> Iterator[tuple[int, int]]:
    """(first, count) for each part. The last are small, so that the threads finish together."""
    first, least = 0, min(_LEAST_THREAD_PART, math.ceil(paths / threads))
    while first < paths:
        count = max(least, (paths - first) // (2 * threads - 1))
        yield first, count
        first += count


def _on_executor(job: Job, output: Output, executor: Executor, progress: bool | None) -> list[Tally]:
    balanced = max(_LEAST_REMOTE_PART, math.ceil(job.paths / _REMOTE_PARTS))
    size = max(1, min(balanced, _REMOTE_PART_BYTES // job.bytes_per_path))
    in_flight = min(4 * _REMOTE_PARTS, max(2, _IN_FLIGHT_BYTES // (size * job.bytes_per_path)))
    tasks = (executor.submit(run_alone, job.part(first, size)) for first in range(0, job.paths, size))
    tallies: list[Tally] = []
    with contextlib.closing(_results(job, tasks, in_flight, progress, lambda: size * len(tallies))) as parts:
        for first, part, tally in parts:
            for home, values in zip(output.rows(first, size), part, strict=True):
                home[...] = values
            tallies.append(tally)
    return tallies


def _results(
    job: Job, tasks: Iterator[Future], most: int, progress: bool | None, done: Callable[[], float]
) -> Generator[Any, None, None]:
    """Results as they come, with at most `most` tasks out. However it ends, the rest are cancelled."""
    pending: set[Future] = set()
    bar = Progress(job.paths, progress)
    try:
        while True:
            for task in islice(tasks, most - len(pending)):
                pending.add(task)
            if not pending:
                return
            bar.show(done())
            for task in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                pending.remove(task)
                yield task.result()
    finally:
        for task in pending:
            task.cancel()
        bar.close()
