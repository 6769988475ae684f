"""dgtp-shape: the only process that holds privilege.

It answers one JSON line for each that it reads, and undoes its shaping when its input ends.
"""

import contextlib
import json
import os
import queue
import signal
import sys
import threading
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from dgtp_launch.shaping import claims, protocol, sockets
from dgtp_launch.shaping.device import ShapedDevice, claim_device
from dgtp_launch.shaping.protocol import ShapingError
from dgtp_launch.shaping.tree import Direction

_END = b""


class _Session:
    def __init__(self, route: IPRoute) -> None:
        self._route = route
        self._device: ShapedDevice | None = None
        sudo_user_id = int(os.environ.get("SUDO_UID", 0))
        self._owner = sockets.OwnerWatch(sudo_user_id) if sudo_user_id else None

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
                if self._owner:
                    self._owner.admit(connections)
                self._opened().set_connections(connections)
            case "rates":
                for direction in Direction:
                    self._opened().set_rates(direction, protocol.rates_by_id(request, direction.value))
            case "counters":
                return self._opened().counters()
            case other:
                raise ShapingError(f"There is no command {other[:40]!r}.")
        return None

    def release_lapsed(self) -> None:
        if self._device:
            self._device.release_lapsed()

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
        strict, lapsed = protocol.field(request, "strict", bool), self._owner.lapsed if self._owner else set
        self._device = ShapedDevice(self._route, interface, address.version, strict, lapsed)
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


def _converse(lines: queue.SimpleQueue[bytes], replies: queue.SimpleQueue[dict[str, Any]]) -> None:
    """On a thread of its own, so that a caller who stops reading or writing cannot stop the owner's check."""
    try:
        with (
            contextlib.suppress(OSError),  # the agent was killed
            open(sys.stdin.fileno(), "rb", closefd=False) as source,
            open(sys.stdout.fileno(), "w", buffering=1, closefd=False) as sink,
        ):
            while line := source.readline(protocol.MAX_LINE_BYTES):
                lines.put(line)
                print(json.dumps(replies.get()), file=sink)
    finally:
        lines.put(_END)


def _serve(session: _Session, lines: queue.SimpleQueue[bytes]) -> None:
    replies: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
    threading.Thread(target=_converse, args=(lines, replies), daemon=True).start()
    while True:
        session.release_lapsed()
        try:
            line = lines.get(timeout=sockets.CHECK_SECONDS / 2)
        except queue.Empty:
            continue
        if line == _END:
            return
        replies.put(_reply(session, line))


def main() -> int:
    if len(sys.argv) > 1:
        print("dgtp-shape takes no arguments. dgtp-launch starts it; see docs/shaping.md.", file=sys.stderr)
        return 2
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    # sudo passes the user's signals on. None may break off a change, or stop us with filters in place.
    for name in ("TERM", "HUP", "INT", "QUIT", "USR1", "USR2", "ALRM", "XCPU"):
        signal.signal(signal.Signals[f"SIG{name}"], lambda *_: lines.put(_END))
    for number in (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU):
        signal.signal(number, signal.SIG_IGN)
    try:
        with IPRoute(groups=0) as route, contextlib.closing(_Session(route)) as session:
            _serve(session, lines)
    except NetlinkError as error:
        print(_refusal(error), file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
