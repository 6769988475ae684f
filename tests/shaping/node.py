"""Stands in for an agent and its tasks on a test host: plain TCP senders under the product's shaping.

Each input line is [method, *arguments] in JSON, and gets one line in reply.
"""

import contextlib
import json
import os
import socket
import struct
import sys
import threading
import time

import psutil
from pyroute2 import IPRoute

from dgtp_launch.shaping import claims, host
from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.pacing import pace
from dgtp_launch.spec.errors import LaunchError

CHUNK = bytes(1 << 20)
LIFETIME_SECONDS = 60


class Node:
    def __init__(self, address):
        self.address = address
        self.family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self.listener = socket.create_server((address, 0), family=self.family)
        self.sockets = {}
        self.received = {}
        self.shaper = None

    def open(self, mode, link_bytes_per_second, interface="eth0"):
        link = link_bytes_per_second
        self.shaper = host.HostShaper.open(mode, interface, self.address, link, link, loopback=False)
        return self.shaper.mode, self.shaper.reason

    def rights(self, interface="eth0"):
        return host.tc_rights(interface, self.address)

    def remove_leftovers(self):
        return host.remove_leftovers()

    def open_amid_a_search_for_leftovers(self, link_bytes_per_second):
        """Start shaping just before the search lists the qdiscs. Returns what the search removed."""
        with IPRoute(groups=0) as route:
            get_qdiscs = route.get_qdiscs

            def open_first(*arguments):
                if not self.shaper:
                    self.open("tc", link_bytes_per_second)
                return get_qdiscs(*arguments)

            route.get_qdiscs = open_first
            return claims.remove_leftovers(route)

    def set_connections(self, connections):
        self.shaper.set_connections([Connection(**each) for each in connections])
        return self.shaper.mode, self.shaper.reason

    def set_rates(self, out, into):
        self.shaper.set_rates(dict(out), dict(into))

    def time_update(self, out):
        """Seconds until set_rates returns, and until the kernel has the rates."""
        start = time.perf_counter()
        self.set_rates(out, [])
        returned = time.perf_counter()
        self.shaper._updates.flush()
        return returned - start, time.perf_counter() - start

    def counters(self):
        return list(self.shaper.counters().items())

    def close(self):
        self.shaper.close()

    def pids(self):
        return os.getpid(), [child.pid for child in psutil.Process().children(recursive=True)]

    def fork_task(self):
        if (pid := os.fork()) == 0:
            time.sleep(LIFETIME_SECONDS)
            os._exit(0)
        return pid

    def port(self):
        return self.listener.getsockname()[1]

    def connect(self, flow, address, port, options):
        self.sockets[flow] = sender = socket.socket(self.family)
        if "congestion" in options:
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, options["congestion"].encode())
        if "port" in options:
            sender.bind((self.address, options["port"]))
        if "buffer_bytes" in options:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, options["buffer_bytes"])
        sender.connect((address, port))
        return sender.getsockname()[1]

    def reset(self, flow):
        """Close so that the ports are free at once."""
        self.sockets[flow].setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.sockets.pop(flow).close()

    def stall_helper(self):
        """Leave the helper in the middle of a request."""
        self.shaper._helper._channel.sendall(b"{")

    def accept(self, flow):
        self.sockets[flow] = self.listener.accept()[0]
        self.received[flow] = 0
        threading.Thread(target=self._receive, args=(flow,), daemon=True).start()

    def pace(self, flow, bytes_per_second):
        pace(self.sockets[flow], bytes_per_second)

    def send(self, flow, size_bytes):
        threading.Thread(target=self._send, args=(flow, size_bytes), daemon=True).start()

    def progress(self):
        return time.monotonic(), list(self.received.items())

    def _send(self, flow, size_bytes):
        deadline = time.monotonic() + LIFETIME_SECONDS
        with contextlib.suppress(ConnectionError):  # the receiver ends first
            while size_bytes and time.monotonic() < deadline:
                size_bytes -= self.sockets[flow].send(memoryview(CHUNK)[:size_bytes])

    def _receive(self, flow):
        buffer = bytearray(len(CHUNK))
        with contextlib.suppress(ConnectionError):
            while count := self.sockets[flow].recv_into(buffer):
                self.received[flow] += count


def main():
    node = Node(sys.argv[1])
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        try:
            reply = {"result": getattr(node, method)(*arguments)}
        except LaunchError as error:
            reply = {"error": f"{type(error).__name__}: {error}"}
        print(json.dumps(reply), flush=True)
    if node.shaper:
        node.shaper.close()


if __name__ == "__main__":
    main()
