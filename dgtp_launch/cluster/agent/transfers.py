"""The short transfers that measure latency and bandwidth."""

import hmac
import secrets
import socket
import struct
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from dgtp_launch.spec.control.requests import Pull, Reach
from dgtp_launch.spec.errors import RunError

_TAIL_SHARE = 0.15  # each flow goes on after its count, so that none is counted with the link to itself
_ECHO, _POUR = b"e", b"p"
_ECHOES = 4
_CHALLENGE_BYTES = 16
_MOST_THREADS = 64
_TIMEOUT_SECONDS = 10
_CHUNK_BYTES = 1 << 20
_TCP_INFO = struct.Struct("=20xI124xII")  # tcpi_rcv_mss, tcpi_min_rtt and tcpi_data_segs_in of linux/tcp.h


def _read(peer: socket.socket, size_bytes: int) -> bytes:
    received = b""
    while len(received) < size_bytes:
        if not (piece := peer.recv(size_bytes - len(received))):
            raise ConnectionError(0, "something else answers there")
        received += piece
    return received


def _proof(token: str, challenge: bytes) -> bytes:
    """Shows that we know the token, without sending it."""
    return hmac.digest(token.encode(), challenge, "sha256")


@contextmanager
def _connection(address: tuple[str, int], token: str) -> Iterator[socket.socket]:
    with socket.create_connection(address, _TIMEOUT_SECONDS) as source:
        source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        source.sendall(_proof(token, _read(source, _CHALLENGE_BYTES)))
        yield source


class Source:
    """Echoes bytes, or sends zeros, to whoever knows the token, until they hang up."""

    def __init__(self, address: str, token: str) -> None:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self._listener = socket.create_server((address, 0), family=family, backlog=socket.SOMAXCONN)
        self._token = token
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, peer: socket.socket) -> None:
        with peer, suppress(OSError):
            peer.settimeout(_TIMEOUT_SECONDS)
            peer.sendall(challenge := secrets.token_bytes(_CHALLENGE_BYTES))
            expected = _proof(self._token, challenge)
            if not hmac.compare_digest(_read(peer, len(expected)), expected):
                return
            while (wish := peer.recv(1)) == _ECHO:
                peer.sendall(_ECHO)
            if wish == _POUR:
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


def _tcp_info(source: socket.socket) -> tuple[int, ...]:
    """The size of arriving segments, the least round trip in µs, and the segments so far. 0 if unknown."""
    info = source.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    return _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))


def _arrival_rate(source: socket.socket, warm_at: float, counted_seconds: float) -> float:
    buffer = bytearray(_CHUNK_BYTES)
    source.recv_into(buffer)  # a source that never answers times out here
    _drain(source, buffer, warm_at)
    started, (_, _, segments_before) = time.monotonic(), _tcp_info(source)
    read_bytes = _drain(source, buffer, started + counted_seconds)
    ended, (segment_bytes, _, segments) = time.monotonic(), _tcp_info(source)
    _drain(source, buffer, ended + _TAIL_SHARE * counted_seconds)
    # Slow start overruns a slow link's queue, and what arrives behind a lost segment cannot be read yet.
    return max(read_bytes, (segments - segments_before) * segment_bytes) / (ended - started)


def pull(request: Pull) -> float:
    """Payload bytes per second from all the sources at once."""

    def pull_one(address: tuple[str, int]) -> float:
        try:
            with _connection(address, request.token) as source:
                source.sendall(_POUR)
                warm_at = time.monotonic() + request.warm_up_seconds
                return _arrival_rate(source, warm_at, request.counted_seconds)
        except OSError as error:
            raise RunError(
                f"a transfer from {address[0]} failed ({error.strerror or 'no answer'}). "
                "Check the network between them, and that its MTU is the same throughout."
            ) from None

    with ThreadPoolExecutor(len(request.sources)) as pool:
        return sum(pool.map(pull_one, request.sources))


def _round_trip_seconds(source: socket.socket) -> float:
    trips = []
    for _ in range(_ECHOES):
        sent = time.monotonic()
        source.sendall(_ECHO)
        _read(source, len(_ECHO))
        trips.append(time.monotonic() - sent)
    # The kernel's figure leaves out the time that a busy host takes to run the echo.
    return min(*trips, _tcp_info(source)[1] / 1e6 or trips[0])


def reach(request: Reach) -> list[float | str]:
    def reach_one(address: tuple[str, int]) -> float | str:
        try:
            with _connection(address, request.token) as source:
                return _round_trip_seconds(source)
        except OSError as error:
            return error.strerror or "no answer"

    with ThreadPoolExecutor(_MOST_THREADS) as pool:
        return list(pool.map(reach_one, request.sources))
