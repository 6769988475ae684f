"""Starts the privileged helper and talks to it."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import weakref
from pathlib import Path
from typing import Any

from dgtp_launch.shaping import protocol
from dgtp_launch.shaping.protocol import ShapingError
from dgtp_launch.spec.interpreter import module_command

CAP_NET_ADMIN = 12
REPLY_SECONDS = 120
ADMINISTRATORS_COPY = Path("/usr/local/bin/dgtp-shape")
_channels: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def _close_channels() -> None:
    for channel in _channels:
        channel.close()


# A forked task that kept a channel open would hide the agent's death from the helper.
os.register_at_fork(after_in_child=_close_channels)


class NoPrivilege(ShapingError):
    """The helper cannot be started with the right to use tc."""


def has_net_admin() -> bool:
    """Whether a child process would hold the capability. Root in a container may not."""
    name = "CapEff" if os.geteuid() == 0 else "CapAmb"
    match = re.search(rf"^{name}:\s*(\w+)", Path("/proc/self/status").read_text(), re.MULTILINE)
    return bool(match and int(match[1], 16) >> CAP_NET_ADMIN & 1)


def _commands(by_name: bool) -> list[list[str]]:
    """sudo reports a user who is not in sudoers, so it is tried only on a sign that it will work."""
    if has_net_admin():
        return [module_command("dgtp_launch.shaping.helper")]
    sudo = shutil.which("sudo")
    if sudo is None or os.geteuid() == 0:
        return []
    programs = [ADMINISTRATORS_COPY, *[Path(sys.executable).with_name("dgtp-shape")] * by_name]
    return [[sudo, "-n", str(program)] for program in dict.fromkeys(programs) if program.exists()]


class Helper:
    def __init__(self, command: list[str]) -> None:
        self._lock = threading.Lock()
        self._channel, theirs = socket.socketpair()
        _channels.add(self._channel)
        self._channel.settimeout(REPLY_SECONDS)
        with theirs:
            # In a session of its own, it outlives a SIGKILL to the agent's process group.
            self._process = subprocess.Popen(
                command,
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
                stderr=subprocess.PIPE,
                cwd="/",
                start_new_session=True,
            )

    @classmethod
    def start(cls, by_name: bool = False) -> "Helper":
        """`by_name`: the user has asked for tc, so sudo may be tried on the copy beside this Python too."""
        commands, refusal = _commands(by_name), ""
        if not commands and _commands(by_name=True):
            refusal = f" (sudo was not tried, as {ADMINISTRATORS_COPY} is missing; --shaping tc tries it)"
        for command in commands:
            helper = cls(command)
            try:
                helper.call("hello", version=protocol.VERSION)
                return helper
            except ShapingError as error:
                cause = helper.close() or str(error)
                refusal = refusal or f" ({cause.rstrip('.')})"
        raise NoPrivilege(
            f"This account may not use tc{refusal}. It needs root, CAP_NET_ADMIN, "
            "or the sudoers line for dgtp-shape in docs/shaping.md."
        )

    def call(self, command: str, **fields: object) -> Any:
        line = bytearray()
        with self._lock:
            try:
                self._channel.sendall(json.dumps({"command": command, **fields}).encode() + b"\n")
                while not line.endswith(b"\n"):
                    if not (chunk := self._channel.recv(1 << 16)):
                        raise ConnectionError
                    line += chunk
                reply = json.loads(line)
            except TimeoutError:
                raise ShapingError(f"dgtp-shape did not answer within {REPLY_SECONDS} s.") from None
            except (OSError, ValueError):
                raise ShapingError("dgtp-shape, which does this host's shaping, has ended.") from None
        if "error" in reply:
            raise ShapingError(reply["error"])
        return reply["result"]

    def close(self) -> str:
        """Wait until the helper has undone its work. Returns why it failed, or nothing."""
        self._channel.close()
        try:
            complaint = self._process.communicate(timeout=REPLY_SECONDS)[1].decode(errors="replace").strip()
        except subprocess.TimeoutExpired:
            return f"dgtp-shape did not end within {REPLY_SECONDS} s"
        if self._process.returncode == 0:
            return ""
        return (
            complaint.splitlines()[-1]
            if complaint
            else f"dgtp-shape ended with status {self._process.returncode}"
        )
