"""What one leg's tasks measured: spans, volumes, the times of updates, and use of each host."""

import copy
import time
from collections import Counter, defaultdict
from statistics import fmean

import numpy as np

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import append_metric
from dgtp_launch.run.clock import Clock
from dgtp_launch.spec.control.events import (
    Pulse,
    Results,
    Updated,
)
from dgtp_launch.spec.control.message import (
    Event,
)
from dgtp_launch.spec.control.wire import PULSE_SECONDS
from dgtp_launch.spec.leg import Leg, Span
from dgtp_launch.spec.shape import PREFETCH_BATCHES

_COUNTERS = ("cpu_seconds", "sent_bytes", "received_bytes")
_SAMPLES_PER_RUN_LENGTH = 200  # so the number of samples grows with the logarithm of the run's length


class Recording:
    def __init__(self, leg: Leg, host_names: list[str], folder: RunFolder, clock: Clock) -> None:
        self.leg = leg
        self.spans: list[Span] = []
        self.volumes: defaultdict[tuple[str, str, str], defaultdict[int, int]] = defaultdict(
            lambda: defaultdict(int)
        )
        """Bytes by kind, source and destination, and then by iteration."""
        self.update_times: list[float] = []
        self.reported_bytes: Counter[str] = Counter()
        """What each task sent to the launcher, as far as it is large."""
        self._gaps: list[float] = []
        self._resumed_at = 0.0
        self._settled_gaps = 0
        self._host_names = host_names
        self._folder = folder
        self._clock = clock
        self._pulses: dict[str, Pulse] = {}
        self._sampled: dict[str, Pulse] = {}
        self._sampled_at = time.monotonic()

    def hear(self, event: Event) -> None:
        self.reported_bytes[event.task] += len(event.blob)
        match event:
            case Updated():
                self._gaps += [max(0.0, event.time - self._resumed_at)] if self.update_times else []
                self.update_times.append(event.time)
                self._resumed_at = event.time
            case Results() if self.leg.schedule.validates:
                self._note_validation(event)
            case Pulse():
                self.spans += event.spans
                for flow_kind, source, destination, iteration, size_bytes in event.volumes:
                    self.volumes[flow_kind, source, destination][iteration] += size_bytes
                self._pulses[event.task] = event
                self._sample_usage()

    def first(self, iterations: int) -> "Recording":
        """Returns a view for reading at once, in which only that many iterations were traced."""
        view = copy.copy(self)
        view.leg = self.leg.model_copy(update={"traced_iterations": iterations})
        return view

    def resume(self, now: float) -> None:
        """The tasks were told to wait until now, which says nothing of their pace."""
        self._resumed_at = max(self._resumed_at, now)

    def measure_anew(self) -> None:
        """The iterations so far may have shared their cores with the planner, so later ones give the pace."""
        self._settled_gaps = len(self._gaps)

    @property
    def traced_iterations(self) -> int:
        return min(self.leg.traced_iterations, len(self.update_times))

    @property
    def iterations_left(self) -> int:
        return self.leg.stop - self.leg.start - len(self.update_times)

    @property
    def longest_step_seconds(self) -> float | None:
        return max(self._gaps, default=None)

    def seconds_per_iteration(self) -> float | None:
        """The mean time between updates, without validation or the iterations that fill the pipeline."""
        settled = self._gaps[self._settled_gaps :]
        # Too few would be only the batches that were built ahead, or an epoch's short last one.
        gaps = settled if len(settled) > self._warm_up + 1 else self._gaps
        return fmean(gaps[min(self._warm_up, len(gaps) // 2) :]) if gaps else None

    def latest_gaps(self, seconds: float, least: int) -> list[float]:
        """As many of those times as fill that long. Empty until there are enough."""
        total = 0.0
        for index in range(len(self._gaps) - 1, self._settled_gaps + self._warm_up - 1, -1):
            if (total := total + self._gaps[index]) >= seconds and len(self._gaps) - index >= least:
                return self._gaps[index:]
        return []

    @property
    def _warm_up(self) -> int:
        return PREFETCH_BATCHES * self.leg.shape.samplers_per_worker - 1

    def _note_validation(self, event: Results) -> None:
        """Its news may come after that of the update that followed it."""
        first = (event.epoch + 1) * self.leg.schedule.iterations_per_epoch - self.leg.start
        if first < len(self.update_times):
            self._gaps[first - 1] = max(
                0.0, min(self._gaps[first - 1], self.update_times[first] - event.time)
            )
        else:
            self._resumed_at = max(self._resumed_at, event.time)

    def cpu_seconds(self, kind: str | None = None) -> dict[str, np.ndarray]:
        """By task and traced iteration, in spans of this kind or of all."""
        seconds = {task: np.zeros(self.traced_iterations) for task in self.leg.placement}
        for span in self.spans:
            if kind in (None, span.kind) and span.iteration - self.leg.start < self.traced_iterations:
                seconds[span.task][span.iteration - self.leg.start] += span.cpu_seconds
        return seconds

    def _sample_usage(self) -> None:
        due_seconds = max(PULSE_SECONDS / 2, self._clock.seconds() / _SAMPLES_PER_RUN_LENGTH)
        all_fresh = all(self._pulses.get(task) is not self._sampled.get(task) for task in self.leg.placement)
        if not all_fresh or time.monotonic() - self._sampled_at < due_seconds:
            return
        for index, host in enumerate(self._host_names if self._sampled else []):
            spells = [(self._sampled[task], self._pulses[task]) for task in self.leg.tasks_on(index)]
            cpus, sent, received = (
                sum((getattr(now, key) - getattr(then, key)) / (now.time - then.time) for then, now in spells)
                for key in _COUNTERS
            )
            append_metric(
                self._folder.metrics,
                "usage",
                host=host,
                seconds=self._clock.seconds(),
                cpus=round(cpus, 3),
                sent_bytes_per_second=round(sent),
                received_bytes_per_second=round(received),
                resident_bytes={now.task: now.resident_bytes for _, now in spells},
            )
        self._sampled, self._sampled_at = dict(self._pulses), time.monotonic()
