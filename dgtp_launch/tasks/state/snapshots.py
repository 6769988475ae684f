"""The copies of their state that parameter servers and stores keep for the launcher."""

import threading
from collections.abc import Callable
from typing import Any, Protocol

from dgtp_launch.spec.control.arrays import Arrays, pack
from dgtp_launch.spec.control.events import Snapshot
from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.control.orders import DropSnapshots, SendRows, SendSnapshot
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.state import MOST_SNAPSHOTS, NOTHING_SAVED, without_optimiser
from dgtp_launch.tasks.context import TaskContext


def is_kept(leg: Leg, iterations: int, pushed: list[Arrays]) -> bool:
    """A request rides with the gradients, so that every task keeps the same iteration."""
    is_asked = any(push["wants_snapshot"] for push in pushed)
    return (
        is_asked or iterations % leg.schedule.iterations_per_epoch == 0 or iterations in (leg.halt, leg.stop)
    )


class Kept(Protocol):
    def answer(self, order: Any) -> Event: ...

    def close(self) -> None: ...


class ServerSnapshot:
    """A parameter server's state is small, so it is copied in memory and sent whole."""

    def __init__(self, state: Arrays) -> None:
        self._state = {name: array.copy() for name, array in state.items()}

    def answer(self, order: SendSnapshot) -> Snapshot:
        packed = pack(self._state if order.with_optimiser else without_optimiser(self._state))
        return Snapshot(iterations=order.iterations, with_optimiser=order.with_optimiser, blob=packed)

    def close(self) -> None:
        self._state = {}


class KeptSnapshots:
    """The launcher fetches those that it needs, so training never waits for its link."""

    def __init__(self, context: TaskContext, asked_by: type[SendSnapshot | SendRows]) -> None:
        leg = context.leg
        self._context, self._asked_by = context, asked_by
        self._kept: dict[int, Kept] = {}
        saved_at = leg.start if leg.resumed else NOTHING_SAVED
        self._last_drop = DropSnapshots(through=leg.start, but=[], saved_at=saved_at)
        self._changed = threading.Condition()
        context.spawn(self._send_forever)
        context.spawn(self._drop_forever)

    @property
    def saved_at(self) -> int:
        """The launcher has the state as it was after this many iterations."""
        return self._last_drop.saved_at

    def keep(self, iterations: int, take: Callable[[], Kept]) -> None:
        """Waits for room if validation has fallen behind. One thread at a time may call it."""
        with self._changed:
            self._changed.wait_for(lambda: len(self._kept) < MOST_SNAPSHOTS)
        snapshot = take()
        with self._changed:
            self._kept[iterations] = snapshot
            self._drop()  # the order to drop it may have come first

    def _send_forever(self) -> None:
        while True:
            order = self._context.orders(self._asked_by).get()
            with self._changed:
                while (snapshot := self._kept.get(order.iterations)) is None:
                    self._changed.wait()
            self._context.control.send(snapshot.answer(order))

    def _drop_forever(self) -> None:
        while True:
            order = self._context.orders(DropSnapshots).get()
            with self._changed:
                self._last_drop = order
                self._drop()

    def _drop(self) -> None:
        order = self._last_drop
        for at in [at for at in self._kept if at <= order.through and at not in order.but]:
            self._kept.pop(at).close()
        self._changed.notify_all()
