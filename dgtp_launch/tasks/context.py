"""What every task has: its leg, its channels to other tasks and its line to the launcher."""

import os
import queue
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dgtp_launch.learning.objectives import objective_class
from dgtp_launch.spec.control.events import Failed, PeerLost
from dgtp_launch.spec.control.legs import Assignment
from dgtp_launch.spec.control.message import Order
from dgtp_launch.spec.control.orders import GiveAccount, Go
from dgtp_launch.spec.control.wire import PULSE_SECONDS, Wire
from dgtp_launch.spec.errors import InputError, LaunchError
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.pairs import Purpose
from dgtp_launch.spec.shape import Task
from dgtp_launch.tasks.meter import Meter
from dgtp_launch.tasks.transport.channel import Channel, PeerLostError
from dgtp_launch.tasks.transport.gloo import HEAD_BYTES
from dgtp_launch.tasks.transport.mesh import Mesh

OrderType = TypeVar("OrderType", bound=Order)


def failure_of(error: Exception) -> Failed:
    if isinstance(error, LaunchError):
        return Failed(text=str(error), bad_input=isinstance(error, InputError))
    text = f"{type(error).__name__}: {error}".splitlines()[0]
    if isinstance(error, MemoryError) or "allocate memory" in text or "out of memory" in text:
        return Failed(text=text, out_of="GPU memory" if "CUDA" in text else "memory")
    return Failed(text=text)


def _wait_for_a_turn_when_woken() -> None:
    """For this thread and those that it starts. They keep their share of the cores, but interrupt nobody.

    On a busy host, requests then gather and are answered in a row, while their code is in the CPU's cache.
    """
    with suppress(OSError):  # a sandbox may forbid it
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


class TaskContext:
    def __init__(self, control: Wire, assignment: Assignment, fds: list[int]) -> None:
        """`fds` are the sockets of this task's local pairs, in order, and then the host's cache if any."""
        self.control = control
        self.task = Task.named(assignment.task)
        self.leg = leg = Leg.model_validate_json(assignment.leg)
        self.host = leg.placement[self.task.name]
        self.meter = Meter(self.task.name, leg, control, HEAD_BYTES)
        self.staged = Path(assignment.staged)
        self.array = cache(self._map_array)
        kind = objective_class(leg.job.task, leg.partition.types)
        self.objective = kind(leg.job, leg.data, leg.partition, self.split_share)
        self._orders: defaultdict[type, queue.SimpleQueue[Any]] = defaultdict(queue.SimpleQueue)
        self._orders_lock = threading.Lock()
        self._pulse_lock = threading.Lock()
        local_count = sum(map(leg.is_local, leg.pairs_of(self.task.name)))
        self._local_fds = fds[:local_count]
        self.cache_fd = fds[local_count] if len(fds) > local_count else None

    def _map_array(self, name: str) -> np.ndarray:
        """One of the partition's arrays, from this host's disk."""
        return np.asarray(np.load(self.staged / self.leg.files[name], mmap_mode="r"))

    def split_share(self, name: str) -> np.ndarray:
        """Its own part's rows of one of the splits' arrays. Only a store or a predictor has a part."""
        assert self.task.role in ("store", "predictor")
        return self.array(f"part{self.task.number}/{name}")

    def listening(self, purpose: Purpose) -> dict[int, Channel]:
        """The channels for this purpose by their peer's number, ready for `receive`."""
        for channel in self.mesh.channels(purpose).values():
            channel.listen(self.spawn)
        return {Task.named(peer).number: channel for peer, channel in self.mesh.channels(purpose).items()}

    def orders(self, kind: type[OrderType]) -> queue.SimpleQueue[OrderType]:
        """The launcher's messages of one type."""
        with self._orders_lock:
            return self._orders[kind]

    def spawn(self, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=self.guard, args=(work,), daemon=True)
        thread.start()
        return thread

    def guard(self, work: Callable[[], None]) -> None:
        """Report a failure and stay alive, so that the peers do not fail too and hide the cause."""
        try:
            work()
        except PeerLostError as error:
            self.control.send(PeerLost(peer=str(error)))
        except Exception as error:
            traceback.print_exc()
            self.control.send(failure_of(error))

    def connect(self) -> None:
        """Open every channel, and wait until the launcher has shaped them."""
        if self.task.role in ("store", "sampler"):
            _wait_for_a_turn_when_woken()
        self.mesh = Mesh(self.leg, self.task.name, self._local_fds, self.control, self.meter)
        self.spawn(self._obey)
        self.spawn(self._pulse_forever)
        self.mesh.connect(self.spawn)
        self.orders(Go).get()
        self.meter.begin()

    def _obey(self) -> None:
        while True:
            try:
                order = self.control.receive()
            except EOFError:
                return  # the agent has gone, and this process is about to be killed
            if isinstance(order, GiveAccount):
                self._pulse()
                self.control.send(self.meter.account(self.mesh.shared_buffer_bytes))
            elif isinstance(order, Order) and not self.mesh.obey(order):
                self.orders(type(order)).put(order)

    def _pulse_forever(self) -> None:
        while True:
            self._pulse()
            time.sleep(PULSE_SECONDS)

    def _pulse(self) -> None:
        with self._pulse_lock:  # keeps the last spans ahead of the account
            self.control.send(self.meter.pulse(self.mesh.sent_bytes))
