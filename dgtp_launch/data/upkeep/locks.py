"""A job holds a shared lock on what it uses, and `clean` takes an exclusive one before it removes anything.

The kernel frees a lock when its process ends, so a killed job holds nothing.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dgtp_launch.data.cache import make_private_folder
from dgtp_launch.spec.files.locks import Locking, flock


def shared(lock: Path) -> ExitStack:
    """Held until the result is closed. A data folder that may only be read is used without locks."""
    held = ExitStack()
    with suppress(OSError):
        make_private_folder(lock.parent)
        held.callback(os.close, fd := os.open(lock, os.O_RDWR | os.O_CREAT, 0o600))
        flock(fd, shared=True, wait=True)
    return held


@contextmanager
def exclusive(locks: Iterable[Path]) -> Iterator[Locking]:
    """Held if all of these that exist were free."""
    with ExitStack() as held:
        outcome = Locking.HELD
        for lock in locks:
            try:
                held.callback(os.close, fd := os.open(lock, os.O_RDWR))
                locking = flock(fd)
            except FileNotFoundError:
                continue
            except OSError:
                locking = Locking.BUSY
            outcome = outcome if locking is Locking.HELD else locking
        yield outcome
