"""dgtp-shape: the only process that holds privilege.

It answers one JSON line for each that it reads, and undoes its shaping when its input ends.
"""

import contextlib
import json
import os
import signal
import sys
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from dgtp_launch.shaping import claims, protocol, sockets
from dgtp_launch.shaping.device import ShapedDevice, claim_device
from dgtp_launch.shaping.protocol import ShapingError
from dgtp_launch.shaping.tree import Direction


class _Session:
    def __init__(self, route: IPRoute) -> None:
        self._route = route
        self._device: ShapedDevice | None = None

    def answer(self, request: object) -> Any:
        match protocol.field(request, "command", str):
            case "hello":
                if protocol.field(request, "version", int) != protocol.VERSION:
                    raise ShapingError(
                        "dgtp-shape is from another version of dgtp-launch. Install the same one."
                    )
                claims.require_privilege(self._route)
            case "check":
                claim_device(self._route, protocol.interface(request))[1].close()
            case "clean":
                return claims.remove_leftovers(self._route)
            case "open":
                return self._open(request)
            case "connections":
                connections = protocol.connections(request, self._opened().ip_version)
                if sudo_user_id := int(os.environ.get("SUDO_UID", 0)):
                    sockets.require_owner(connections, sudo_user_id)
                self._opened().set_connections(connections)
            case "rates":
                for direction in Direction:
                    self._opened().set_rates(direction, protocol.rates_by_id(request, direction.value))
            case "counters":
                return self._opened().counters()
            case other:
                raise ShapingError(f"There is no command {other[:40]!r}.")
        return None

    def close(self) -> None:
        if self._device:
            device, self._device = self._device, None
            device.close()

    def _open(self, request: object) -> dict[str, bool]:
        if self._device:
            raise ShapingError("A device is open already.")
        interface = protocol.interface(request)
        address = protocol.plain_address(protocol.field(request, "address", str))
        link = [protocol.rate(request, f"{way}_bytes_per_second", least=1) for way in ("in", "out")]
        self._device = ShapedDevice(
            self._route, interface, address.version, protocol.field(request, "strict", bool)
        )
        try:
            self._device.install(*link)
        except BaseException:
            self.close()
            raise
        return {"sfq": self._device.has_sfq, "ifb": self._device.has_ifb}

    def _opened(self) -> ShapedDevice:
        if self._device is None:
            raise ShapingError("No device is open.")
        return self._device


def _refusal(error: NetlinkError) -> str:
    return f"The kernel refused a tc request ({error.args[-1]})."


def _reply(session: _Session, line: bytes) -> dict[str, Any]:
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        return {"error": "The request is not a line of JSON."}
    try:
        return {"result": session.answer(request)}
    except ShapingError as error:
        return {"error": str(error)}
    except NetlinkError as error:
        return {"error": _refusal(error)}


def _end_input(*_: object) -> None:
    """Turn a signal into the end of input, so that it never interrupts a change to the kernel."""
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())


def main() -> int:
    if len(sys.argv) > 1:
        print("dgtp-shape takes no arguments. dgtp-launch starts it; see docs/shaping.md.", file=sys.stderr)
        return 2
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, _end_input)
    try:
        with (
            IPRoute(groups=0) as route,
            contextlib.closing(_Session(route)) as session,
            contextlib.suppress(ConnectionError),  # the agent was killed
            open(sys.stdout.fileno(), "w", buffering=1, closefd=False) as replies,
        ):
            while line := sys.stdin.buffer.readline(protocol.MAX_LINE_BYTES):
                print(json.dumps(_reply(session, line)), file=replies)
    except NetlinkError as error:
        print(_refusal(error), file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
