"""The short transfers that measure bandwidth."""

import hmac
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from dgtp_launch.spec.errors import InputError

# The count leaves out slow start and token buckets' first burst, and ends before other flows do.
_WARM_UP_SECONDS, _COUNTED_SECONDS, _TAIL_SECONDS = 0.1, 0.18, 0.02
_TIMEOUT_SECONDS = 10
_CHUNK_BYTES = 1 << 20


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


def _pull_one(address: str, port: int, token: str) -> float:
    try:
        with socket.create_connection((address, port), _TIMEOUT_SECONDS) as source:
            source.sendall(token.encode())
            buffer, counted_bytes, started = bytearray(_CHUNK_BYTES), 0, time.monotonic()
            elapsed = 0.0
            while elapsed < _WARM_UP_SECONDS + _COUNTED_SECONDS + _TAIL_SECONDS:
                size = source.recv_into(buffer)
                elapsed = time.monotonic() - started
                if 0 <= elapsed - _WARM_UP_SECONDS < _COUNTED_SECONDS:
                    counted_bytes += size
    except OSError as error:
        raise InputError(
            f"cannot reach {address} ({error.strerror or 'no answer'}). Let the hosts connect to each "
            "other on any TCP port, or choose another network with addr= in the hosts file."
        ) from None
    return counted_bytes / _COUNTED_SECONDS


def pull(sources: list[tuple[str, int]], token: str) -> float:
    """Payload bytes per second from all `sources` at once."""
    with ThreadPoolExecutor(len(sources)) as pool:
        return sum(pool.map(lambda source: _pull_one(source[0], source[1], token), sources))
