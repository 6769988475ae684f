"""What the privileged helper accepts. It may run as root for an ordinary user, so it trusts no field."""

import ipaddress
import re
from typing import Any

from dgtp_launch.shaping.flows import Connection
from dgtp_launch.spec.errors import LaunchError

VERSION = 1
MAX_LINE_BYTES = 1 << 21
MAX_CONNECTIONS = 4000  # a u32 table holds 4095 filters
MAX_BYTES_PER_SECOND = 1e13


class ShapingError(LaunchError):
    """tc cannot be used, or a request to the helper failed."""


def field(message: object, name: str, *kinds: type) -> Any:
    value = message.get(name) if isinstance(message, dict) else None
    if type(value) not in kinds:
        raise ShapingError(f"The field {name} is missing or is not of type {kinds[0].__name__}.")
    return value


def number(message: object, name: str, kinds: tuple[type, ...], least: float, most: float) -> Any:
    value = field(message, name, *kinds)
    if not least <= value <= most:
        raise ShapingError(f"The field {name} must be from {least:g} to {most:g}.")
    return value


def rate(message: object, name: str, least: float = 0) -> float:
    return float(number(message, name, (float, int), least, MAX_BYTES_PER_SECOND))


def interface(message: object) -> str:
    name: str = field(message, "interface", str)
    if not re.fullmatch(r"[!-~]{1,15}", name):
        raise ShapingError(f"{name[:40]!r} cannot be the name of a network device.")
    return name


def plain_address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """The address as packets carry it: with no zone, and IPv4 where an IPv6 socket speaks IPv4."""
    try:
        address = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        raise ShapingError(f"{text[:60]!r} is not an IP address.") from None
    return getattr(address, "ipv4_mapped", None) or address


def check_count(connection_count: int) -> None:
    if connection_count > MAX_CONNECTIONS:
        raise ShapingError(
            f"This host has {connection_count} connections, and tc can shape {MAX_CONNECTIONS}."
        )


def connections(message: object, ip_version: int) -> list[Connection]:
    entries = field(message, "connections", list)
    check_count(len(entries))
    parsed = [_connection(entry, ip_version) for entry in entries]
    if len({connection.id for connection in parsed}) < len(parsed):
        raise ShapingError("Two connections have the same id.")
    return parsed


def _connection(entry: object, ip_version: int) -> Connection:
    remote = plain_address(field(entry, "remote_address", str))
    if remote.version != ip_version:
        raise ShapingError(
            f"{remote} is not an IPv{ip_version} address like this host's. Use one kind for all."
        )
    return Connection(
        id=field(entry, "id", int),
        local_port=number(entry, "local_port", (int,), 1, 65535),
        remote_address=str(remote),
        remote_port=number(entry, "remote_port", (int,), 1, 65535),
        urgent=field(entry, "urgent", bool),
        out_bytes_per_second=rate(entry, "out_bytes_per_second"),
        in_bytes_per_second=rate(entry, "in_bytes_per_second"),
    )


def rates_by_id(message: object, name: str) -> dict[int, float]:
    rates = field(message, name, dict)
    if not all(re.fullmatch(r"-?[0-9]{1,20}", key) for key in rates):
        raise ShapingError(f"The keys of {name} must be connection ids.")
    return {int(key): rate(rates, key) for key in rates}
