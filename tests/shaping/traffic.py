"""Stands in for the launcher: drives node.py on the test hosts and measures the rate of each flow."""

import contextlib
import functools
import json
import subprocess
import sys
import time
import warnings
from dataclasses import asdict
from pathlib import Path

from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.oes import Link, OesSchedule

MBIT = 125_000
ENDLESS_BYTES = 1 << 50

# In each pattern TCP alone would give some flow far more than OES does.
LINKS_MBIT = [100, 100, 20, 20]
FAN_IN = [(1, 0), (2, 0), (3, 0)]
FAN_OUT = [(0, 1), (0, 2), (0, 3)]
MIXED = [(2, 0), (1, 0), (3, 0), (2, 1), (0, 3)]  # the first ends midway


def measured(test):
    """Measure up to three times. A stall of the machine spoils one window; wrong shaping spoils them all."""

    @functools.wraps(test)
    def attempts(**arguments):
        for _ in range(2):
            try:
                return test(**arguments)
            except AssertionError as error:
                warnings.warn(f"measuring again after: {error}", stacklevel=1)
        return test(**arguments)

    return attempts


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


class NodeError(Exception):
    pass


class Node:
    def __init__(self, command, address):
        self.address = address
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ask(self, *request):
        print(json.dumps(request), file=self.process.stdin, flush=True)

    def answer(self):
        reply = json.loads(self.process.stdout.readline())
        if "error" in reply:
            raise NodeError(reply["error"])
        return reply["result"]

    def __call__(self, *request):
        self.ask(*request)
        return self.answer()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate(timeout=60)


def node_arguments(address):
    return [sys.executable, str(Path(__file__).with_name("node.py")), address]


def node_on(bed, index, *wrapper):
    """A node run by the testbed's SSH account, or by root through a wrapping command."""
    command = bed.root_command if wrapper else bed.ssh_command
    return Node(command(index, *wrapper, *node_arguments(bed.addresses[index])), bed.addresses[index])


class Traffic:
    """Flow i goes from host flows[i][0] to flows[i][1]. Rates are bytes per second, in whole frames."""

    def __init__(self, nodes, mode, links_mbit, flows, urgent=(), socket_options=None):
        self.nodes, self.flows = nodes, dict(enumerate(flows))
        self.payload_fraction = (1428 if ":" in nodes[0].address else 1448) / 1514
        self.schedule = OesSchedule([Link(mbit * MBIT, mbit * MBIT) for mbit in links_mbit], self.flows)
        self.oes_rates = {}
        for node, mbit in zip(nodes, links_mbit, strict=True):
            node.ask("open", mode, mbit * MBIT)
        self.modes, self.reasons = zip(*(node.answer() for node in nodes), strict=True)
        self.connections = [[] for _ in nodes]
        for flow, rate in self.schedule.guaranteed().items():
            source, destination = self.flows[flow]
            ours, theirs = self.connect(flow, source, destination, (socket_options or {}).get(flow, {}))
            sending = Connection(flow, ours, nodes[destination].address, theirs, flow in urgent, rate, 0)
            receiving = Connection(flow, theirs, nodes[source].address, ours, flow in urgent, 0, rate)
            self.connections[source].append(asdict(sending))
            self.connections[destination].append(asdict(receiving))
        for node, connections in zip(nodes, self.connections, strict=True):
            node("set_connections", connections)

    def connect(self, flow, source, destination, options):
        sender, receiver = self.nodes[source], self.nodes[destination]
        port = receiver("port")
        own_port = sender("connect", flow, receiver.address, port, options)
        receiver("accept", flow)
        return own_port, port

    def start(self, sizes_bytes=None):
        """Start the given flows with one message each, or all flows without end."""
        sizes_bytes = sizes_bytes or dict.fromkeys(self.flows, ENDLESS_BYTES)
        for flow in sizes_bytes:
            self.schedule.start(flow)
        self._apply_changes()
        for flow, size_bytes in sizes_bytes.items():
            self.nodes[self.flows[flow][0]]("send", flow, size_bytes)

    def finish(self, flow, size_bytes):
        """Wait for a message to arrive, and hand its bandwidth to the others."""
        deadline = time.monotonic() + 30
        while self.progress()[flow][1] < size_bytes:
            assert time.monotonic() < deadline, f"flow {flow} is stuck"
            time.sleep(0.05)
        self.schedule.finish(flow)
        self._apply_changes()

    def progress(self):
        reports = [node("progress") for node in self.nodes]
        return {flow: (clock, count) for clock, counts in reports for flow, count in counts}

    def measure(self, settle_seconds=0.8, window_seconds=2.0):
        time.sleep(settle_seconds)
        before = self.progress()
        time.sleep(window_seconds)
        return {
            flow: (count - before[flow][1]) / (clock - before[flow][0]) / self.payload_fraction
            for flow, (clock, count) in sorted(self.progress().items())
        }

    def fractions_of_oes(self):
        return {flow: round(rate / self.oes_rates[flow], 3) for flow, rate in self.measure().items()}

    def _apply_changes(self):
        for flow, rate in self.schedule.changes().items():
            self.oes_rates[flow] = rate
            source, destination = self.flows[flow]
            self.nodes[source]("set_rates", [(flow, rate)], [])
            self.nodes[destination]("set_rates", [], [(flow, rate)])
            if self.modes[source] == "pacing":
                self.nodes[source]("pace", flow, rate * self.payload_fraction)


@contextlib.contextmanager
def traffic_on(bed, mode, links_mbit, flows, **options):
    with contextlib.ExitStack() as stack:
        nodes = [stack.enter_context(node_on(bed, index)) for index in range(len(links_mbit))]
        yield Traffic(nodes, mode, links_mbit, flows, **options)


def run_pattern(bed, mode, flows):
    """Each active flow's measured rate over its OES rate, for each phase of the pattern."""
    with traffic_on(bed, mode, LINKS_MBIT, flows) as traffic:
        if flows is not MIXED:
            traffic.start()
            return [traffic.fractions_of_oes()]
        first_bytes = int(traffic.schedule.guaranteed()[0] * 3.5)  # it outlasts the first window
        traffic.start(dict.fromkeys(traffic.flows, ENDLESS_BYTES) | {0: first_bytes})
        before = traffic.fractions_of_oes()
        traffic.finish(0, first_bytes)
        after = traffic.fractions_of_oes()
        del after[0]
        return [before, after]
