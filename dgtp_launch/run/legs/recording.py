"""What one leg's tasks measured: spans, volumes, the times of updates, and use of each host."""

import time
from collections import defaultdict
from statistics import fmean

import numpy as np

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import append_metric
from dgtp_launch.run.setup import Clock
from dgtp_launch.spec.control.events import (
    Evaluated,
    Forked,
    Printed,
    Pulse,
    SavedModel,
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
        self.saved_model = b""
        self._validated_at: dict[int, float] = {}
        self._host_names = host_names
        self._folder = folder
        self._clock = clock
        self._pulses: dict[str, Pulse] = {}
        self._sampled: dict[str, Pulse] = {}
        self._sampled_at = time.monotonic()

    def hear(self, event: Event) -> None:
        match event:
            case Printed():
                self._folder.append_log(event.task, event.blob)
            case Forked():
                host = self._host_names[self.leg.placement[event.task]]
                append_metric(self._folder.metrics, "task", task=event.task, host=host, pid=event.pid)
            case Updated():
                self.update_times.append(event.time)
            case Evaluated():
                epoch = event.step.epoch
                self._validated_at[epoch] = max(event.time, self._validated_at.get(epoch, 0))
            case SavedModel():
                self.saved_model = event.blob
            case Pulse():
                self.spans += event.spans
                for flow_kind, source, destination, iteration, size_bytes in event.volumes:
                    self.volumes[flow_kind, source, destination][iteration] += size_bytes
                self._pulses[event.task] = event
                self._sample_usage()

    @property
    def traced_iterations(self) -> int:
        return min(self.leg.traced_iterations, len(self.update_times))

    def seconds_per_iteration(self) -> float | None:
        """The mean time between updates, without validation or the iterations that fill the pipeline."""
        gaps = []
        for index in range(1, len(self.update_times)):
            epoch = (self.leg.start + index) // self.leg.schedule.iterations_per_epoch
            start = max(self.update_times[index - 1], self._validated_at.get(epoch - 1, 0))
            gaps.append(max(0.0, self.update_times[index] - start))
        warm_up = min(PREFETCH_BATCHES * self.leg.shape.samplers_per_worker - 1, len(gaps) // 2)
        return fmean(gaps[warm_up:]) if gaps else None

    def cpu_seconds(self) -> dict[str, np.ndarray]:
        """By task and traced iteration."""
        seconds = {task: np.zeros(self.traced_iterations) for task in self.leg.placement}
        for span in self.spans:
            if span.iteration - self.leg.start < self.traced_iterations:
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
