"""The short transfers that measure bandwidth."""

import hmac
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from dgtp_launch.spec.errors import InputError

# The count leaves out slow start and token buckets' first burst, and ends before other flows do.
_WARM_UP_SECONDS, _COUNTED_SECONDS, _TAIL_SECONDS = 0.1, 0.18, 0.02
_TIMEOUT_SECONDS = 10
_CHUNK_BYTES = 1 << 20
_TCP_INFO = struct.Struct("=20xI128xI")  # tcpi_rcv_mss and tcpi_data_segs_in, from linux/tcp.h


class Source:
    """Sends zeros to whoever knows the token, until they hang up."""

    def __init__(self, address: str, token: str) -> None:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self._listener = socket.create_server((address, 0), family=family)
        self._token = token.encode()
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._pour, args=(self._listener.accept()[0],), daemon=True).start()

    def _pour(self, peer: socket.socket) -> None:
        with peer, suppress(OSError):
            peer.settimeout(_TIMEOUT_SECONDS)
            if hmac.compare_digest(peer.recv(len(self._token)), self._token):
                zeros = bytes(_CHUNK_BYTES)
                while True:
                    peer.sendall(zeros)


def _drain(source: socket.socket, buffer: bytearray, until: float) -> int:
    read_bytes = 0
    with suppress(TimeoutError):
        while (left_seconds := until - time.monotonic()) > 0:
            source.settimeout(left_seconds)
            read_bytes += source.recv_into(buffer)
    return read_bytes


def _arrived_segments(source: socket.socket) -> tuple[int, int]:
    """Their size and their number. Zeros where the kernel does not count them."""
    info = source.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    segment_bytes, segments = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
    return segment_bytes, segments


def _arrival_rate(source: socket.socket) -> float:
    buffer, warm_at = bytearray(_CHUNK_BYTES), time.monotonic() + _WARM_UP_SECONDS
    source.recv_into(buffer)  # a source that never answers times out here
    _drain(source, buffer, warm_at)
    started, (_, segments_before) = time.monotonic(), _arrived_segments(source)
    read_bytes = _drain(source, buffer, started + _COUNTED_SECONDS)
    ended, (segment_bytes, segments) = time.monotonic(), _arrived_segments(source)
    _drain(source, buffer, ended + _TAIL_SECONDS)
    # Slow start overruns a slow link's queue, and what arrives behind a lost segment cannot be read yet.
    return max(read_bytes, (segments - segments_before) * segment_bytes) / (ended - started)


def _pull_one(address: str, port: int, token: str) -> float:
    try:
        with socket.create_connection((address, port), _TIMEOUT_SECONDS) as source:
            source.sendall(token.encode())
            return _arrival_rate(source)
    except OSError as error:
        raise InputError(
            f"cannot reach {address} ({error.strerror or 'no answer'}). Let the hosts connect to each "
            "other on any TCP port, or choose another network with addr= in the hosts file."
        ) from None


def pull(sources: list[tuple[str, int]], token: str) -> float:
    """Payload bytes per second from all `sources` at once."""
    with ThreadPoolExecutor(len(sources)) as pool:
        return sum(pool.map(lambda source: _pull_one(source[0], source[1], token), sources))
