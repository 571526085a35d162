"""Run tasks in this process, in local processes or on Dask.

A job carries all that it needs and returns its arrays, so workers need no shared disk.
"""

import itertools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits

from ispac.errors import InputError, collected_warnings, require_count, warn
from ispac.formats.variable import Array
from ispac.studies.running.cluster import Pool, dask_pool

Job = Callable[[], Mapping[str, Array]]
Task = Callable[[int], Job]  # makes the job of a shard, in this process


@contextmanager
def one_thread() -> Iterator[None]:
    """Small matrices gain nothing from threads, and with one the sums are the same on every worker."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)


def _run(job: Job, index: int) -> tuple[int, Mapping[str, Array]]:
    with one_thread():
        return index, job()


class _Answer(NamedTuple):
    shard: int
    arrays: Mapping[str, Array]
    warned: list[str]


def _run_on_worker(job: Job, index: int) -> _Answer:
    """Nobody reads a worker's output, so its warnings go back with its arrays."""
    with collected_warnings() as warned:
        return _Answer(*_run(job, index), warned)


def _run_pickled(job: bytes, index: int) -> _Answer:
    """A local process would die of a job that its pool fails to unpickle, and the cause would be lost."""
    return _run_on_worker(pickle.loads(job), index)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started here inherit the held signal, so Ctrl-C cannot break into their imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit when its end of ``lifeline`` closes, even by kill -9."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def most_workers() -> int:
    """Windows cannot wait on more processes at once."""
    return 61 if sys.platform == "win32" else 1024


@dataclass(frozen=True)
class Workers:
    """``count`` local processes, or the workers of the Dask ``scheduler``."""

    count: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        require_count("workers", self.count, 1, most_workers())
        if self.scheduler is not None and self.count > 1:
            raise InputError("give --workers or --scheduler, not both")

    @contextmanager
    def _local(self) -> Iterator[Pool]:
        context = multiprocessing.get_context("spawn")
        theirs, ours = context.Pipe(duplex=False)
        try:
            with theirs, ProcessPoolExecutor(self.count, context, _follow_parent, (theirs,)) as pool, ours:
                yield lambda job, index: pool.submit(_run_pickled, pickle.dumps(job), index), lambda: self.count
        except BrokenExecutor:
            raise ChildProcessError(
                "a worker process died. If it ran out of memory, use fewer --workers; in a script, call ispac under "
                '`if __name__ == "__main__":`'
            ) from None

    def run(self, task: Task, indices: list[int]) -> Generator[tuple[int, Mapping[str, Array]], None, None]:
        """Results as they finish. Only a few tasks for each worker are out at a time."""
        if not indices or (self.scheduler is None and min(self.count, len(indices)) == 1):
            yield from (_run(task(index), index) for index in indices)
            return
        with (
            self._local() if self.scheduler is None else dask_pool(self.scheduler, _run_on_worker) as (submit, capacity)
        ):
            waiting = iter(indices)
            running: set[Future[_Answer]] = set()
            failure = None  # which waits until the shards in flight are in
            while True:
                room = max(0, 2 * capacity() - len(running))
                more = itertools.islice(waiting, 0 if failure else room)
                with _interrupts_held():
                    running |= {submit(task(index), index) for index in more}
                if not running:
                    break
                done, running = wait(running, timeout=5, return_when=FIRST_COMPLETED)
                for future in sorted(done, key=lambda future: future.exception() is not None):
                    try:
                        answer = future.result()
                    except InputError as error:
                        failure = failure or error
                        continue
                    for message in answer.warned:
                        warn(message)
                    yield answer.shard, answer.arrays
            if failure:
                raise failure
