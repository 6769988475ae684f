"""Algorithm 1 without the launcher: each agent keeps its own host's rates, and reports to the others."""

import asyncio
import os
import socket
import struct
import threading
from collections import defaultdict
from collections.abc import Callable, Coroutine
from contextlib import closing, suppress

from dgtp_launch.shaping.oes import HostSchedule, Link, Report
from dgtp_launch.spec.control.connections import FollowFlows, Forged, Pace
from dgtp_launch.spec.control.events import Failed, PeerLost
from dgtp_launch.spec.control.message import Event, Order
from dgtp_launch.spec.leg import Leg
from dgtp_launch.tasks.transport.seal import CHALLENGE_BYTES, TAG_BYTES, ForgedError, Seal

HoldRates = Callable[[dict[int, float], dict[int, float]], None]

# Changes merge for this long, or for a millisecond for each host that is told of them.
_MERGE_SECONDS, _SECONDS_PER_PEER = 0.004, 0.001
_HEAD = struct.Struct(">4I")  # the reporting host, its two other degrees, and the number of pairs that follow


class HostRates:
    """Runs on one thread of the agent. No task ever waits for it."""

    def __init__(
        self,
        leg: Leg,
        host: int,
        order: FollowFlows,
        tell: Callable[[Order], None],
        hold: HoldRates,
        report: Callable[[Event], None],
    ) -> None:
        self._leg, self._host, self._order = leg, host, order
        self._tell, self._hold, self._report = tell, hold, report
        self._own_tasks: dict[int, str] = {}
        peers = {}
        for pair in leg.pairs:
            for task in pair.tasks:
                if leg.placement[task] == host and not leg.is_local(pair):
                    self._own_tasks[pair.id], peers[pair.id] = task, leg.placement[pair.peer_of(task)]
        self._schedule = HostSchedule([Link(*link) for link in order.links], host, peers)
        address = leg.addresses[host]
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self._listener = socket.create_server((address, 0), family=family, backlog=socket.SOMAXCONN)
        self.port = self._listener.getsockname()[1]
        self._outboxes: dict[int, asyncio.Queue[Report]] = {}
        self._running: set[asyncio.Task[None]] = set()
        self._thread: threading.Thread | None = None

    def start(self, ports: list[int]) -> None:
        """`ports` has each host's `port`. The first rates are on their way when this returns."""
        self._ports = ports
        self._apply(*self._schedule.first_rates())
        started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run(started)), daemon=True)
        self._thread.start()
        started.wait()

    def flow_changed(self, pair: int, active: bool) -> None:
        """A large message has begun to arrive here, or has arrived."""
        with suppress(RuntimeError):  # the leg is over
            self._loop.call_soon_threadsafe(self._change_flow, pair, active)

    def close(self) -> None:
        if self._thread:
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()
        self._listener.close()

    async def _run(self, started: threading.Event) -> None:
        self._loop, self._changed, self._closing = (
            asyncio.get_running_loop(),
            asyncio.Event(),
            asyncio.Event(),
        )
        started.set()
        server = await asyncio.start_server(
            lambda *stream: self._spawn(self._hear(*stream)), sock=self._listener, backlog=socket.SOMAXCONN
        )
        with closing(server):
            self._spawn(self._keep())
            await self._closing.wait()

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        self._running.add(running := self._loop.create_task(work))
        running.add_done_callback(self._finished)

    def _finished(self, running: asyncio.Task[None]) -> None:
        self._running.discard(running)
        if not running.cancelled() and (error := running.exception()):
            self._report(Failed(task=self._task_on(self._host), text=f"its rates could not be set: {error}"))

    def _change_flow(self, pair: int, active: bool) -> None:
        self._schedule.set_arriving(pair, active)
        self._changed.set()

    async def _keep(self) -> None:
        while await self._changed.wait():
            self._changed.clear()
            reports = self._schedule.reports()
            for peer, report in reports.items():
                if peer not in self._outboxes:
                    self._outboxes[peer] = asyncio.Queue()
                    self._spawn(self._inform(peer))
                if not (outbox := self._outboxes[peer]).empty():
                    outbox.get_nowait()  # only the newest matters
                outbox.put_nowait(report)
            self._apply(*self._schedule.changes())
            await asyncio.sleep(max(_MERGE_SECONDS, _SECONDS_PER_PEER * len(reports)))

    def _apply(self, out: dict[int, float], into: dict[int, float]) -> None:
        if self._order.mode == "tc-strict" and (out or into):
            self._hold(out, into)
        elif self._order.mode == "pacing":
            paced: defaultdict[str, dict[int, float]] = defaultdict(dict)
            for pair, bytes_per_second in out.items():
                paced[self._own_tasks[pair]][pair] = bytes_per_second * self._order.payload_share
            for task, rates in paced.items():
                self._tell(Pace(to=task, rates=rates))

    async def _inform(self, peer: int) -> None:
        try:
            reader, writer = await asyncio.open_connection(self._leg.addresses[peer], self._ports[peer])
            with closing(writer):
                seal = await self._greet(reader, writer, peer)
                while True:
                    egress, ingress, pairs = await self._outboxes[peer].get()
                    head = seal.seal(_HEAD.pack(self._host, egress, ingress, len(pairs)))
                    writer.write(head + seal.seal(struct.pack(f">{len(pairs)}I", *pairs)))
                    await writer.drain()
        except (OSError, EOFError):
            self._report(PeerLost(task=self._task_on(self._host), peer=self._task_on(peer)))

    async def _hear(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """The other end reports a connection that breaks."""
        peer = None
        with closing(writer), suppress(OSError, EOFError):
            seal = await self._greet(reader, writer, self._host)
            try:
                while True:
                    head = seal.open(await reader.readexactly(_HEAD.size + TAG_BYTES))
                    peer, egress, ingress, count = _HEAD.unpack(head)
                    pairs = seal.open(await reader.readexactly(4 * count + TAG_BYTES))
                    arriving = frozenset(struct.unpack(f">{count}I", pairs))
                    self._schedule.hear(peer, Report(egress, ingress, arriving))
                    self._changed.set()
            except ForgedError:
                if peer is not None:  # else it is a stranger, who is only hung up on
                    self._report(Forged(task=self._task_on(self._host), peer=self._task_on(peer)))

    async def _greet(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, hearer: int) -> Seal:
        writer.write(own := os.urandom(CHALLENGE_BYTES))
        theirs = await reader.readexactly(CHALLENGE_BYTES)
        challenges = own + theirs if hearer == self._host else theirs + own
        return Seal(self._leg.token, challenges, f"rates for host {hearer}")

    def _task_on(self, host: int) -> str:
        """Faults are about tasks, so one stands for its host."""
        return self._leg.tasks_on(host)[0]
