"""Whose a connection is. Through sudo, a user may shape only their own, and only while it is theirs."""

import struct
import time
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from socket import AF_INET, AF_INET6, inet_ntop

from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.protocol import ShapingError, plain_address

CHECK_SECONDS = 0.5


@lru_cache(maxsize=4096)
def _address(words: str) -> str:
    packed = b"".join(struct.pack("=I", int(words[at : at + 8], 16)) for at in range(0, len(words), 8))
    return str(plain_address(inet_ntop(AF_INET if len(packed) == 4 else AF_INET6, packed)))


def _owners() -> dict[tuple[int, str, int], set[int]]:
    """(local port, remote address, remote port) to user ids. psutil would need to inspect every process."""
    owners = defaultdict(set)
    for table in (Path("/proc/net/tcp"), Path("/proc/net/tcp6")):
        for line in table.read_text().splitlines()[1:] if table.exists() else []:
            columns = line.split()
            local_port = int(columns[1].split(":")[1], 16)
            remote, remote_port = columns[2].split(":")
            owners[local_port, _address(remote), int(remote_port, 16)].add(int(columns[7]))
    return owners


class OwnerWatch:
    """A filter matches ports and not a socket, so it must go when the user's socket does."""

    def __init__(self, user_id: int) -> None:
        self._user_id = user_id
        self._watched: list[Connection] = []
        self._due = 0.0

    def admit(self, connections: list[Connection]) -> None:
        """Watch these in place of the earlier ones, or refuse them."""
        for each in self._not_owned(connections):
            raise ShapingError(
                f"User {self._user_id} has no open connection from port {each.local_port} to "
                f"{each.remote_address} port {each.remote_port}. Through sudo, only one's own can be shaped."
            )
        self._watched = connections

    def lapsed(self) -> set[int]:
        """The ids of those that have just ceased to be the user's. It looks only when that is due."""
        if time.monotonic() < self._due:
            return set()
        gone = {each.id for each in self._not_owned(self._watched)}
        self._watched = [each for each in self._watched if each.id not in gone]
        self._due = time.monotonic() + CHECK_SECONDS
        return gone

    def _not_owned(self, connections: list[Connection]) -> list[Connection]:
        for _ in range(2):  # the kernel may skip a line while other sockets come and go
            owners = _owners() if connections else {}
            connections = [
                each
                for each in connections
                if owners.get((each.local_port, each.remote_address, each.remote_port)) != {self._user_id}
            ]
        return connections
