"""A lock against other processes, also on file systems that have no locks of their own."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from ispac.errors import InputError

# How a file system says that it cannot lock, as NFS does without its lock service, and Lustre without `flock`.
NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS)


class LockedError(InputError):
    """Another process holds the lock."""


def _acquired(path: Path) -> BaseFileLock:
    lock: BaseFileLock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        # Then the lock is that a file exists. It needs a name of its own, since the attempt may have made `path`.
        lock = SoftFileLock(soft_lock_path(path))
        lock.acquire(timeout=0)
    return lock


def soft_lock_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.held")


@contextmanager
def locked(path: Path, folder: Path) -> Iterator[None]:
    """Hold the lock file ``path``, which stands for the right to write to ``folder``."""
    try:
        lock = _acquired(path)
    except Timeout as held:
        raise LockedError(
            f"another process is writing to {folder}; if none is, delete the stale lock {held.lock_file}"
        ) from None
    try:
        yield
    finally:
        lock.release()
