"""Whose a connection is. Through sudo, a user may shape only their own."""

import struct
from collections import defaultdict
from pathlib import Path
from socket import AF_INET, AF_INET6, inet_ntop

from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.protocol import ShapingError, plain_address


def _owners() -> dict[tuple[int, str, int], set[int]]:
    """(local port, remote address, remote port) to user ids. psutil would need to inspect every process."""
    owners = defaultdict(set)
    for family, table in ((AF_INET, Path("/proc/net/tcp")), (AF_INET6, Path("/proc/net/tcp6"))):
        for line in table.read_text().splitlines()[1:] if table.exists() else []:
            columns = line.split()
            local_port = int(columns[1].split(":")[1], 16)
            remote, remote_port = columns[2].split(":")
            packed = b"".join(
                struct.pack("=I", int(remote[at : at + 8], 16)) for at in range(0, len(remote), 8)
            )
            address = str(plain_address(inet_ntop(family, packed)))
            owners[local_port, address, int(remote_port, 16)].add(int(columns[7]))
    return owners


def require_owner(connections: list[Connection], user_id: int) -> None:
    owners = _owners()
    for each in connections:
        if owners.get((each.local_port, each.remote_address, each.remote_port)) != {user_id}:
            raise ShapingError(
                f"User {user_id} has no open connection from port {each.local_port} to "
                f"{each.remote_address} port {each.remote_port}. Through sudo, only one's own can be shaped."
            )
