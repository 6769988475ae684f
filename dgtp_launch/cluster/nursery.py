"""Loopback hosts share one import of torch: a process makes it, and then forks each host's zygote."""

import socket
import subprocess
from contextlib import suppress

from dgtp_launch.cluster.agent.zygote import start_zygotes


class Nursery:
    def __init__(self, hosts: int) -> None:
        pairs = [socket.socketpair(type=socket.SOCK_SEQPACKET) for _ in range(hosts)]
        self.sockets = [ours for ours, _ in pairs]
        """One for each host's agent, which gets the only copy."""
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        self._process = start_zygotes([theirs for _, theirs in pairs], umask=0o077, **quiet)

    def close(self) -> None:
        """After the agents have ended. It is still there only if it is still importing."""
        for each in self.sockets:
            each.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0.2)
        self._process.kill()
        self._process.wait()
