"""SSH logins, a few at a time and tried again, because sshd drops some when ten are under way."""

import random
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

MOST_AT_ONCE = 8
_LONGEST_TURN_SECONDS = 5.0  # so that dead hosts, which take long to time out, do not hold up the others
_PAUSES_SECONDS = (0.2, 0.5, 1, 2, 4)
_DROPPED = re.compile(r"_exchange_identification|MaxStartups|Connection (closed|reset) by \S+ port")
# A jump host's own complaint is followed by the same words as a dropped handshake.
_LASTING = re.compile(r"Permission denied|verification failed|open failed|ssh: connect to|Could not resolve")

_turns = threading.Semaphore(MOST_AT_ONCE)


@contextmanager
def handshake_turn() -> Iterator[None]:
    """Waits for a turn. Start ssh within the block, and leave it once the host has said anything."""
    _turns.acquire()
    once = threading.Lock()

    def give_back() -> None:
        if once.acquire(blocking=False):
            _turns.release()

    timer = threading.Timer(_LONGEST_TURN_SECONDS, give_back)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        give_back()


def was_dropped(ssh_errors: str) -> bool:
    """Whether a server hung up before the login, as a busy one does. A refused key is never tried again."""
    return bool(_DROPPED.search(ssh_errors)) and not _LASTING.search(ssh_errors)


def retry_pauses() -> list[float]:
    """Seconds to wait before each try, the first included. They vary, so that the tries spread out."""
    return [0, *(seconds * random.uniform(0.5, 1.5) for seconds in _PAUSES_SECONDS)]
