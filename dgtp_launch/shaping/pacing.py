"""Rate limits that need no privilege: TCP spaces out its own packets."""

import ctypes
import socket

SO_MAX_PACING_RATE = 47  # from asm-generic/socket.h; Python has no name for it
_UNLIMITED = ctypes.c_ulong(-1).value


def pace(sock: socket.socket, bytes_per_second: float) -> None:
    """Limit the payload that a socket sends."""
    # The kernel reads 0 as "do not pace", and an int would overflow at 34 Gbit/s.
    rate = max(1, int(min(bytes_per_second, _UNLIMITED)))
    sock.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, bytes(ctypes.c_ulong(rate)))
