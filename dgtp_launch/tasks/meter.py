"""What a task measures about itself: spans, volumes, CPU time and memory."""

import re
import threading
import time
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from dgtp_launch.spec.control.connections import FlowChanged
from dgtp_launch.spec.control.events import (
    Arrivals,
    Pulse,
    TaskAccount,
)
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.leg import EVALUATION, Leg, Span
from dgtp_launch.spec.pairs import Pair


def memory_shares() -> dict[str, int]:
    """This process's proportional share of all its pages ("Pss") and of its heap ("Pss_Anon")."""
    # Before Linux 4.14 there is only the list of all mappings.
    rollup, shares = Path("/proc/self/smaps_rollup"), Counter[str]()
    text = (rollup if rollup.exists() else rollup.with_name("smaps")).read_text(errors="replace")
    for name, size in re.findall(r"\b(Pss\w*): +(\d+)", text):
        shares[name] += int(size) * 1024
    return {"Pss_Anon": shares["Pss"]} | shares


@dataclass(slots=True)
class _Arrived:
    """`Arrivals`, in a form that is cheap to add to. One thread at a time reads a connection."""

    total_bytes: int = 0
    training_bytes: int = 0
    timed_bytes: int = 0
    timed_seconds: float = 0.0


class Meter:
    def __init__(self, task: str, leg: Leg, control: Wire, head_bytes: int) -> None:
        self._task = task
        self._leg = leg
        self._control = control
        self._head_bytes = head_bytes
        self._lock = threading.Lock()
        self._spans: list[Span] = []
        self._volumes: defaultdict[tuple[str, str, str, int], int] = defaultdict(int)
        self._arrivals = {pair.id: _Arrived() for pair in leg.pairs_of(task)}
        self._cpu_mark = 0.0
        self.reports_flows = False

    def begin(self) -> None:
        self._cpu_mark = time.process_time()

    def worked(self, kind: str, iteration: int, started: float, on_gpu: bool = False) -> None:
        """Charge the CPU time since the last call, so that transport threads are counted too."""
        with self._lock:
            now, cpu_now = time.time(), time.process_time()
            seconds, self._cpu_mark = cpu_now - self._cpu_mark, cpu_now
            if self._leg.is_traced(iteration):
                self._spans.append(
                    Span(self._task, kind, iteration, started, now, now - started if on_gpu else seconds)
                )

    def volume(self, kind: str, source: str, destination: str, iteration: int, size_bytes: int) -> None:
        """What this iteration would send if the two tasks were apart and nothing were cached."""
        if self._leg.is_traced(iteration):
            with self._lock:
                self._volumes[kind, source, destination, iteration] += size_bytes

    def flow_started(self, pair: Pair) -> None:
        self._report_flow(pair, active=True)

    def flow_ended(self, pair: Pair, iteration: int, size_bytes: int, started: float | None) -> None:
        """`started` is None for a message too small to time."""
        arrivals = self._arrivals[pair.id]
        arrivals.total_bytes += size_bytes
        arrivals.training_bytes += size_bytes if iteration != EVALUATION else 0
        if started is None:
            return
        with self._lock:
            now, source = time.time(), pair.peer_of(self._task)
            arrivals.timed_bytes += size_bytes - self._head_bytes
            arrivals.timed_seconds += now - started
            if self._leg.is_traced(iteration):
                kind = pair.kind_from(source)
                self._spans.append(Span(self._task, kind, iteration, started, now, 0.0, source, size_bytes))
        self._report_flow(pair, active=False)

    def _report_flow(self, pair: Pair, active: bool) -> None:
        # The receiver reports, because a sender is done once the kernel has its bytes.
        if self.reports_flows:
            self._control.send(FlowChanged(pair=pair.id, active=active))

    def pulse(self, sent_bytes: int) -> Pulse:
        with self._lock:
            spans, volumes, self._spans, self._volumes = self._spans, self._volumes, [], defaultdict(int)
            received_bytes = sum(arrivals.total_bytes for arrivals in self._arrivals.values())
        return Pulse(
            time=time.time(),
            cpu_seconds=time.process_time(),
            sent_bytes=sent_bytes,
            received_bytes=received_bytes,
            resident_bytes=psutil.Process().memory_info().rss,
            spans=spans,
            volumes=[(*flow, size_bytes) for flow, size_bytes in volumes.items()],
        )

    def account(self, shared_buffer_bytes: int) -> TaskAccount:
        shares = memory_shares()
        with self._lock:
            return TaskAccount(
                own_bytes=shares["Pss_Anon"] + shared_buffer_bytes,
                proportional_bytes=shares["Pss"],
                arrivals={pair: Arrivals(**asdict(each)) for pair, each in self._arrivals.items()},
            )
