"""Two tasks of this process, connected over loopback as tasks on two hosts are."""

import atexit
import queue
import secrets
import socket
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from types import SimpleNamespace

from dgtp_launch.spec.control.connections import Rendezvous
from dgtp_launch.spec.pairs import Pair
from dgtp_launch.tasks.transport.connector import Connector

TASKS = ("sampler-0", "store-1")
PAIRS = [Pair(0, "sampling", TASKS), Pair(1, "features", TASKS)]
# Gloo aborts the process when a group is destroyed under a waiting transfer. Tasks are killed instead.
_KEPT, _THREADS = [], []


@atexit.register
def _hang_up():
    """A thread that is still inside Gloo when the interpreter ends aborts it."""
    for end in _KEPT:
        for channel in getattr(end, "channels", ()):
            with suppress(AttributeError, OSError):
                channel.socket.shutdown(socket.SHUT_RDWR)
    deadline = time.monotonic() + 1
    for thread in _THREADS:
        thread.join(max(0, deadline - time.monotonic()))


def in_background(work):
    outcome = Future()

    def run():
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    _THREADS.append(threading.Thread(target=run, daemon=True))
    _THREADS[-1].start()
    return outcome


class End:
    def __init__(self, task, secret, encrypt, slots):
        leg = SimpleNamespace(
            token=secret,
            job=SimpleNamespace(encrypt=encrypt, silence_seconds=20),
            addresses=["127.0.0.1"] * 2,
            placement={name: host for host, name in enumerate(TASKS)},
        )
        self.events, self.flows, self.peer = queue.SimpleQueue(), [], None
        self.connector = Connector(leg, task, self._report, self)
        self.channels = [self.connector.add(pair, slots) for pair in PAIRS]
        self.channel = self.channels[0]
        for channel in self.channels:
            channel.listen(in_background)
        _KEPT.append(self)

    def _report(self, event):
        (self.peer.connector.learn if isinstance(event, Rendezvous) else self.events.put)(event)

    def flow_started(self, pair):
        self.flows.append("started")

    def flow_ended(self, pair, iteration, size_bytes, started):
        self.flows.append("ended")

    def intercept(self, change=lambda data, tag: [data], pair=0):
        """`change` gives what is sent in place of each transfer. Returns the list of the original ones."""
        group, seen = self.channels[pair].group, []
        send = group.send

        def changed_send(data, tag):
            seen.append(data.copy())
            transfers = [send(each, tag) for each in change(data.copy(), tag)]
            _KEPT.append(transfers)
            return SimpleNamespace(wait=lambda: None)

        group.send = changed_send
        return seen


def two_ends(encrypt=True, slots=1, secret=None, **far_differs):
    settings = {"secret": secret or secrets.token_hex(32), "encrypt": encrypt, "slots": slots}
    near, far = End(TASKS[0], **settings), End(TASKS[1], **settings | far_differs)
    near.peer, far.peer = far, near
    return near, far


def connecting(*ends):
    return [in_background(lambda end=end: end.connector.connect(in_background)) for end in ends]


def linked(**settings):
    near, far = two_ends(**settings)
    near.ends, far.ends = (outcome.result(30) for outcome in connecting(near, far))
    return near, far
