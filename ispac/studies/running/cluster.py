"""Tasks on a Dask cluster: only on workers with this version of ispac, and with plain words for its failures."""

import logging
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ispac.errors import InputError, log_level, warn
from ispac.version import __version__

Pool = tuple[Callable[..., Future[Any]], Callable[[], int]]  # submits a task, and counts the workers


def _guarded(version: str) -> Callable[[bytes], Any]:
    """A nested function travels whole, so it also runs where ispac is missing or has other functions."""

    def call(job: bytes) -> Any:
        try:
            found = import_module("ispac").__version__  # the worker's own, of whatever release
        except ImportError:
            found = "none"
        if found != version:
            return found
        function, arguments = pickle.loads(job)
        return function(*arguments)

    return call


def _checked(future: Future[Any]) -> Future[Any]:
    """The same outcome, with a worker's wrong version as an error."""
    outcome: Future[Any] = Future()

    def finish(done: Future[Any]) -> None:
        try:
            if isinstance(result := done.result(), str):
                raise InputError(
                    f"a Dask worker has ispac version {result}, and this is {__version__}; install the same on all"
                )
            outcome.set_result(result)
        except BaseException as error:  # which the caller's thread raises
            outcome.set_exception(error)

    future.add_done_callback(finish)
    return outcome


@contextmanager
def dask_pool(address: str, function: Callable[..., Any]) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask: install ispac with its `cluster` extra") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    lost = ConnectionError(f"the Dask scheduler at {address} was lost")

    def ask(question: Callable[[], Any]) -> Any:
        try:
            return question()
        except Exception:  # of many types, depending on how far the client has got with closing
            raise lost from None

    threads: int | None = None  # of all workers, when they were last counted

    def count_threads() -> int:
        """The run asks every few seconds, so this is where it notices that nobody works for it."""
        nonlocal threads
        before = threads
        threads = sum(ask(client.nthreads).values())
        if not threads and before is None:
            warn(f"the scheduler at {address} has no workers yet; waiting for one")
        elif not threads and before:
            warn(
                f"the scheduler at {address} has lost all its workers (at {time.strftime('%H:%M:%S')}); waiting for a "
                "new one. You can also stop the run, and resume it later"
            )
        return max(1, threads)

    def submit(*arguments: Any) -> Future[Any]:
        job = pickle.dumps((function, arguments))
        return _checked(ask(lambda: executor.submit(_guarded(__version__), job)))

    # Dask logs a traceback for each task and message that a lost connection cuts off.
    with log_level(logging.CRITICAL, "distributed", "distributed.client", "tornado.application"), client:
        count_threads()
        executor = client.get_executor(pure=False)
        try:
            yield submit, count_threads
        except CancelledError:
            raise lost from None
        except KilledWorker:
            raise ChildProcessError(
                "a shard killed every Dask worker that took it; give the workers more memory"
            ) from None
