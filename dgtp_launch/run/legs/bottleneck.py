"""What limited a stretch of training, from what was measured in it."""

from collections import defaultdict
from collections.abc import Iterator

from dgtp_launch.report.summary import HostUse
from dgtp_launch.run.legs.trainer import Stretch

_LIMITING_SHARE = 0.6


def measured_bottleneck(stretch: Stretch, uses: list[HostUse]) -> str | None:
    """None if the stretch was too short to have a pace."""
    if not (pace := stretch.recording.seconds_per_iteration()):
        return None
    seconds, what = max(_busy_seconds(stretch, uses), key=lambda busy: busy[0])
    share = min(seconds / pace, 1)
    if share >= _LIMITING_SHARE:
        return f"{what} busy {share:.0%} of the time."
    return (
        f"No link or CPU is full: {what[0].lower()}{what[1:]} busy the most, {share:.0%} of the time. "
        "Steps wait in turn for compute, transfers and round trips, or for other programs."
    )


def _busy_seconds(stretch: Stretch, uses: list[HostUse]) -> Iterator[tuple[float, str]]:
    """Per iteration."""
    recording, leg = stretch.recording, stretch.recording.leg
    machines = defaultdict(list)
    for index, (host, use) in enumerate(zip(stretch.hosts, uses, strict=True)):
        reported_bytes = (
            0 if host.runs_launcher else sum(recording.reported_bytes[t] for t in leg.tasks_on(index))
        )
        control_bytes = reported_bytes / host.payload_share / len(recording.update_times)
        mostly = (
            ", mostly with checkpoints and results," if control_bytes > use.sent_bytes_per_iteration else ""
        )
        sent_seconds = (use.sent_bytes_per_iteration + control_bytes) / host.out_bytes_per_second
        yield sent_seconds, f"The link out of {host.name}{mostly} is"
        yield use.received_bytes_per_iteration / host.in_bytes_per_second, f"The link into {host.name} is"
        yield use.cpu_seconds_per_iteration / host.cpus, f"The CPU cores of {host.name} are"
        machines[host.machine].append((host, use.cpu_seconds_per_iteration))
    for sharing in machines.values():
        if (first := sharing[0][0]).machine_cpus and len(sharing) > 1:
            seconds = sum(each for _, each in sharing) / first.machine_cpus
            yield seconds, f"The CPU cores of the machine that runs {first.name} are"
    cpu_seconds = recording.cpu_seconds()
    for worker in leg.shape.tasks("worker"):
        threads = 1 if worker.name in leg.gpus else leg.threads[worker.name]
        yield float(cpu_seconds[worker.name].mean()) / threads, f"The step of {worker.name} keeps it"
