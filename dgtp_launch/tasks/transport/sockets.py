"""This process's own TCP sockets. Gloo does not tell which ones it opened, and shaping needs to know."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dgtp_launch.spec.control.connections import Ends

_TCP_USER_TIMEOUT = 18  # older builds of Python have no name for it


def open_sockets() -> set[int]:
    found = set()
    for entry in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if str(entry.readlink()).startswith("socket:"):
                found.add(int(entry.name))
    return found


@contextmanager
def borrowed(fd: int) -> Iterator[socket.socket]:
    sock = socket.socket(fileno=fd)
    try:
        yield sock
    finally:
        sock.detach()


def tcp_connections() -> dict[int, Ends]:
    """By descriptor."""
    found = {}
    for fd in open_sockets():
        with suppress(OSError), borrowed(fd) as sock:
            if sock.family in (socket.AF_INET, socket.AF_INET6):
                found[fd] = Ends(sock.getsockname()[1], *sock.getpeername()[:2])
    return found


def fail_when_silent(sock: socket.socket, seconds: float) -> None:
    """Have the kernel break the connection if its path goes dead, even while it is idle."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, min(max(1, int(seconds / 4)), 600))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
    sock.setsockopt(socket.IPPROTO_TCP, _TCP_USER_TIMEOUT, min(int(seconds * 1000), 2**31 - 1))
