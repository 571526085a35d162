"""What ispac raises and warns with, and the checks that every entry point shares."""

import difflib
import logging
import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

MAX_BYTES = 8 * 2**30
MAX_COUNT = 10_000_000

Progress = Callable[[int, int], None]  # called with the work done and the work in all


class InputError(ValueError):
    """A setting or file is unusable. The message names the cause."""


class InfeasibleError(RuntimeError):
    """A step needs a feasible design, and no draw had one."""


class IspacWarning(UserWarning):
    """The request is legal, but its result may not mean what the user expects."""


@dataclass(frozen=True)
class Finding:
    """What a check has found, and what the user can do about it."""

    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"


# Python's own filters are shared by all threads, and a Dask worker runs several tasks at once.
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    collected = _COLLECTED.get()
    if collected is None:
        warnings.warn(message, IspacWarning, stacklevel=3)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """For a while, this thread's warnings go into a list."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def tell(message: str, opening: bool = False) -> None:
    """What was read or chosen. The command line prints it, and programs get it from the logger "ispac".

    The command line holds all other messages back until the ``opening`` one.
    """
    logging.getLogger("ispac").info(message, extra={"opening": opening})


def suggestion(word: str, known: Collection[str]) -> str:
    """The tail of a message about a misspelt ``word``."""
    words = Counter(part for name in known for part in name.split("_"))

    def likeness(name: str) -> tuple[float, float]:
        """A word that few names have says more than one that many have."""
        shared = set(name.split("_")) & set(word.split("_"))
        return sum(1 / words[part] for part in shared), difflib.SequenceMatcher(None, word, name).ratio()

    by_words = sorted((name for name in known if likeness(name)[0] >= 0.5), key=likeness, reverse=True)
    close = difflib.get_close_matches(word, known, 1, 0.85) or by_words or difflib.get_close_matches(word, known, 1)
    close = close or [name for name in known if word and word in name]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_count(name: str, value: int, least: int = 1, most: int = MAX_COUNT) -> None:
    if not least <= value <= most:
        raise InputError(f"{name} must be between {least} and {most:,}, not {value}")


def require_seed(seed: int) -> None:
    require_count("seed", seed, 0, 2**32 - 1)


def _address_space_left() -> float:
    """The bytes that `ulimit -v` still allows this process, as batch systems set it. Only Linux enforces that limit."""
    if sys.platform != "linux":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    used_pages = int(Path("/proc/self/statm").read_text().split()[0])
    return max(0, limit - used_pages * resource.getpagesize())


def require_memory(what: str, size: float, remedy: str) -> None:
    """Refuse ``size`` bytes before they are allocated."""
    left = _address_space_left() / 2  # the other half is for temporary copies, threads and libraries
    if size > min(left, MAX_BYTES):
        limit = f"the limit of {MAX_BYTES // 2**30} GiB"
        if left < MAX_BYTES:
            limit = f"the {left / 2**30:.1f} GiB that this process's memory limit leaves for it"
        raise InputError(f"{what} would take {size / 2**30:,.1f} GiB, above {limit}; {remedy}")


@contextmanager
def log_level(level: int, *names: str) -> Iterator[None]:
    """Hold other libraries' loggers at ``level`` for a while."""
    before = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in before:
            logger.setLevel(level)
        yield
    finally:
        for logger, own in before.items():
            logger.setLevel(own)
