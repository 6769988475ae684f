"""The copies of their state that parameter servers and stores keep for the launcher."""

import threading

from dgtp_launch.spec.control.arrays import Arrays, pack
from dgtp_launch.spec.control.events import Snapshot
from dgtp_launch.spec.control.orders import DropSnapshots, SendSnapshot
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.state import without_optimiser
from dgtp_launch.tasks.context import TaskContext

_MOST_SNAPSHOTS = 8


def is_kept(leg: Leg, iterations: int, pushed: list[Arrays]) -> bool:
    """A request rides with the gradients, so that every task keeps the same iteration."""
    is_asked = any(push["wants_snapshot"] for push in pushed)
    return is_asked or iterations % leg.schedule.iterations_per_epoch == 0 or iterations == leg.stop


class KeptSnapshots:
    """The launcher fetches those that it needs, so training never waits for its link."""

    def __init__(self, context: TaskContext) -> None:
        self._context = context
        self._kept: dict[int, Arrays] = {}
        self._changed = threading.Condition()
        context.spawn(self._send_forever)
        context.spawn(self._drop_forever)

    def keep(self, iterations: int, state: Arrays) -> None:
        with self._changed:
            self._changed.wait_for(lambda: len(self._kept) < _MOST_SNAPSHOTS)  # validation has fallen behind
            self._kept[iterations] = {name: array.copy() for name, array in state.items()}
            self._changed.notify_all()

    def _send_forever(self) -> None:
        while True:
            order = self._context.orders(SendSnapshot).get()
            with self._changed:
                while (state := self._kept.get(order.iterations)) is None:
                    self._changed.wait()
            packed = pack(state if order.with_optimiser else without_optimiser(state))
            self._context.control.send(
                Snapshot(iterations=order.iterations, with_optimiser=order.with_optimiser, blob=packed)
            )

    def _drop_forever(self) -> None:
        while True:
            order = self._context.orders(DropSnapshots).get()
            with self._changed:
                self._kept = {at: s for at, s in self._kept.items() if at > order.through or at in order.but}
                self._changed.notify_all()
