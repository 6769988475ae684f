"""A job holds a shared lock on what it uses, and `clean` takes an exclusive one before it removes anything.

The kernel frees a lock when its process ends, so a killed job holds nothing.
"""

import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dgtp_launch.data.cache import make_private_folder


def shared(lock: Path) -> ExitStack:
    """Held until the result is closed. A data folder that may only be read is used without locks."""
    held = ExitStack()
    with suppress(OSError):
        make_private_folder(lock.parent)
        held.callback(os.close, fd := os.open(lock, os.O_RDWR | os.O_CREAT, 0o600))
        fcntl.flock(fd, fcntl.LOCK_SH)
    return held


@contextmanager
def exclusive(locks: Iterable[Path]) -> Iterator[bool]:
    """Whether all of these that exist were free. Where a file system cannot tell, they were not."""
    with ExitStack() as held:
        are_free = True
        for lock in locks:
            try:
                held.callback(os.close, fd := os.open(lock, os.O_RDWR))
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except FileNotFoundError:
                continue
            except OSError:
                are_free = False
        yield are_free
