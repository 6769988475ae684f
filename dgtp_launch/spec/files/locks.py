"""File locks that keep jobs apart, also where the file system has none.

Lustre without its `flock` option, and NFS without a lock daemon, refuse `flock`.
"""

import errno
import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from enum import Enum, auto
from pathlib import Path

LEASE_SECONDS = 60.0
_KERNEL_ENOTSUPP = 524  # not meant for programs, but network file systems let it out
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, errno.EBADF, _KERNEL_ENOTSUPP)


class Locking(Enum):
    HELD = auto()
    BUSY = auto()
    UNSUPPORTED = auto()


def flock(fd: int, *, shared: bool = False, wait: bool = False) -> Locking:
    """The kernel frees the lock when the file is closed, however the process ends."""
    try:
        fcntl.flock(fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return Locking.BUSY
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return Locking.UNSUPPORTED
    return Locking.HELD


def is_still_named(fd: int, path: Path) -> bool:
    """Whoever held the lock before may have removed the file."""
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(fd), path.stat())
    return False


@contextmanager
def taking_turns(lock: Path, waiting: Callable[[], AbstractContextManager[object]]) -> Iterator[None]:
    """One process at a time runs the block. `waiting` is entered while another has its turn."""
    lock.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with ExitStack() as held:
            held.callback(os.close, fd := os.open(lock, os.O_RDWR | os.O_CREAT, 0o600))
            if (locking := flock(fd)) is Locking.BUSY:
                with waiting():
                    locking = flock(fd, wait=True)
            if locking is Locking.UNSUPPORTED:
                held.enter_context(_leased(lock.with_suffix(".lease"), waiting))
            elif not is_still_named(fd, lock):
                continue
            yield
            return


@contextmanager
def _leased(marker: Path, waiting: Callable[[], AbstractContextManager[object]]) -> Iterator[None]:
    """A file that its holder keeps fresh. That of a killed job is taken over once it has gone stale."""
    from filelock import SoftFileLease, Timeout

    lease = SoftFileLease(marker, lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 12)
    try:
        lease.acquire(blocking=False)
    except Timeout:
        with waiting():
            lease.acquire(poll_interval=0.5)
    try:
        yield
    finally:
        lease.release()
