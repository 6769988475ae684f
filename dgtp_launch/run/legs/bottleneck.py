"""What limited a stretch of training, from what was measured in it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from dgtp_launch.report.summary import HostUse
from dgtp_launch.run.legs.trainer import Stretch

_LIMITING_SHARE, _FULL_SHARE = 0.6, 0.8


class _Busy(NamedTuple):
    seconds: float
    """Per iteration."""
    what: str
    gives_way: bool = False
    """Checkpoints take whatever a link has left, so they fill it even when something else sets the pace."""


def measured_bottleneck(stretch: Stretch, uses: list[HostUse]) -> str | None:
    """None if the stretch was too short to have a pace."""
    if not (pace := stretch.recording.seconds_per_iteration()):
        return None
    resources = list(_resources(stretch, uses))
    full = [each for each in resources if not each.gives_way and each.seconds >= _FULL_SHARE * pace]
    seconds, what, _ = max(full or resources, key=lambda each: each.seconds)
    share = min(seconds / pace, 1)
    if share >= _LIMITING_SHARE:
        return f"{what} busy {share:.0%} of the time."
    return (
        f"No link or CPU is full: {what[0].lower()}{what[1:]} busy the most, {share:.0%} of the time. "
        "Steps wait in turn for compute, transfers and round trips, or for other programs."
    )


def _resources(stretch: Stretch, uses: list[HostUse]) -> Iterator[_Busy]:
    recording, leg = stretch.recording, stretch.recording.leg
    machines = defaultdict(list)
    for index, (host, use) in enumerate(zip(stretch.hosts, uses, strict=True)):
        reported_bytes = (
            0 if host.runs_launcher else sum(recording.reported_bytes[t] for t in leg.tasks_on(index))
        )
        control_bytes = reported_bytes / host.payload_share / len(recording.update_times)
        gives_way = control_bytes > use.sent_bytes_per_iteration
        mostly = ", mostly with checkpoints and results," if gives_way else ""
        sent_seconds = (use.sent_bytes_per_iteration + control_bytes) / host.out_bytes_per_second
        received_seconds = use.received_bytes_per_iteration / host.in_bytes_per_second
        yield _Busy(sent_seconds, f"The link out of {host.name}{mostly} is", gives_way)
        yield _Busy(received_seconds, f"The link into {host.name} is")
        yield _Busy(use.cpu_seconds_per_iteration / host.cpus, f"The CPU cores of {host.name} are")
        machines[host.machine].append((host, use.cpu_seconds_per_iteration))
    for sharing in machines.values():
        if (first := sharing[0][0]).machine_cpus and len(sharing) > 1:
            seconds = sum(each for _, each in sharing) / first.machine_cpus
            yield _Busy(seconds, f"The CPU cores of the machine that runs {first.name} are")
    cpu_seconds = recording.cpu_seconds()
    for worker in leg.shape.tasks("worker"):
        threads = 1 if worker.name in leg.gpus else leg.threads[worker.name]
        yield _Busy(float(cpu_seconds[worker.name].mean()) / threads, f"The step of {worker.name} keeps it")
