"""Running a leg to its end, and starting it again when a task or a host is lost."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from dgtp_launch.cluster.connection import HostLostError
from dgtp_launch.cluster.faults import ConnectionLostError, TaskLostError, stack_at_timeout
from dgtp_launch.cluster.supervision import Accounts, Follower, Supervisor, Tell
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import append_metric
from dgtp_launch.run.checkpoints.transfers import RowFeed
from dgtp_launch.run.clock import Clock
from dgtp_launch.run.log import LoggedProgress
from dgtp_launch.run.signals import Signals
from dgtp_launch.run.site import Site
from dgtp_launch.spec.control.events import Forked, Printed, Slow
from dgtp_launch.spec.control.message import Event, Order
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.leg import Leg

Outcome = TypeVar("Outcome")
_KEPT_PRINTED_BYTES = 1 << 16


@dataclass
class _Audience:
    """Passes a leg's events to the run's own listener, then to the leg's, and keeps learned rows flowing."""

    listeners: list[Callable[[Event], None]]
    follower: Follower
    feed: RowFeed

    def hear(self, event: Event, tell: Tell) -> None:
        for listener in self.listeners:
            listener(event)
        self.follower.hear(event, tell)

    def is_finished(self, tell: Tell) -> bool:
        self.feed.advance(tell)
        return self.follower.is_finished(tell)

    def position(self) -> str:
        return self.follower.position()


@dataclass
class LegRunner:
    site: Site
    signals: Signals
    progress: LoggedProgress
    clock: Clock
    folder: RunFolder | None
    """None where nothing is to be written."""
    restarts: int = 0
    _last_printed: dict[str, bytes] = field(default_factory=dict)

    def run(
        self,
        leg: Leg,
        follower: Follower,
        orders: list[Order],
        feed: RowFeed,
        admitted_bits: list[bytes] | None = None,
        listener: Callable[[Event], None] = lambda _: None,
    ) -> Accounts:
        site = self.site
        self.progress.log.debug("A leg from iteration %d to %d: %s", leg.start, leg.stop, leg.placement)
        audience = _Audience([lambda event: self._hear(leg, event), listener, feed.hear], follower, feed)
        supervisor = Supervisor(site.cluster, site.hosts, site.shaping, leg, audience)
        self._last_printed = {}
        try:
            return supervisor.run(admitted_bits or [b""] * len(site.hosts), orders)
        except ConnectionLostError:
            if site.setup.job.stores != "fixed" and self.restarts < site.setup.job.max_restarts:
                site.check_network()
            raise
        except TaskLostError as fault:
            for task, printed in self._last_printed.items():
                if stack := stack_at_timeout(printed.decode(errors="replace")):
                    fault.args = (f"{fault} A step of {task} had hung, at\n{stack}\n",)
            raise

    def retrying(self, attempt: Callable[[], Outcome], rewind: Callable[[], str]) -> Outcome:
        """`rewind` undoes a failed attempt, and says where the next one starts."""
        while True:
            try:
                return attempt()
            except TaskLostError as fault:
                self._count_restart(fault)
                self.progress.note(f"{fault} Restarting from {rewind()} {self._restarts_used}.")

    def outliving_hosts(
        self,
        work: Callable[[], None],
        rewind: Callable[[], str],
        start_over: Callable[[], None] = lambda: None,
    ) -> None:
        """When a host is lost, `work` is called again on the rest, after `start_over`.

        Hosts that turn out to be lost before the job is going again share one restart.
        """
        lost: list[HostLostError] = []
        while True:
            try:
                if lost:
                    position, causes = rewind(), " ".join(map(str, lost))
                    self._go_on_without(lost[-1].host, causes, start_over)
                    self.announce(
                        f"{causes} Going on with the other hosts from {position} {self._restarts_used}."
                    )
                    lost = []
                return work()
            except HostLostError as error:
                if self.site.setup.job.stores == "fixed":
                    raise
                if not lost:
                    self._count_restart(error)
                lost.append(error)

    def announce(self, move: str) -> None:
        self.progress.note(move)
        self.mark("move", move)

    def _go_on_without(self, host: Host, causes: str, start_over: Callable[[], None]) -> None:
        try:
            self.site.go_on_without(host)
            self.site.check_network()  # what cut off one host may have cut off more
            start_over()
        except InputError as shortage:
            raise RunError(f"{causes} The job cannot go on with the other hosts. {shortage}") from None

    def _count_restart(self, fault: RunError) -> None:
        """Raises the fault if no restart is left."""
        most = self.site.setup.job.max_restarts
        self.signals.check()
        if self.restarts == most:
            used_up = f" The {most} restarts that --max-restarts allows are used up." if most else ""
            fault.args = (f"{fault}{used_up}",)
            raise fault
        self.restarts += 1
        self.mark("restart", str(fault))

    @property
    def _restarts_used(self) -> str:
        return f"({self.restarts} of {self.site.setup.job.max_restarts})"

    def mark(self, kind: str, text: str) -> None:
        if self.folder:
            append_metric(self.folder.metrics, kind, text=text, seconds=self.clock.seconds())

    def _hear(self, leg: Leg, event: Event) -> None:
        host = self.site.hosts[leg.placement[event.task]].name if event.task in leg.placement else ""
        if isinstance(event, Slow):
            self.progress.note(
                f"{event.task} on {host} has been in one step for {event.seconds:.0f} s, at\n{event.stack}"
            )
        elif isinstance(event, Printed):
            printed = self._last_printed.get(event.task, b"") + event.blob
            self._last_printed[event.task] = printed[-_KEPT_PRINTED_BYTES:]
            if self.folder:
                self.folder.append_log(event.task, event.blob)
        elif isinstance(event, Forked) and self.folder:
            append_metric(self.folder.metrics, "task", task=event.task, host=host, pid=event.pid)
