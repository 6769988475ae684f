"""What a stretch of training achieved, per flow and per host, beside what was planned."""

from collections import defaultdict

from dgtp_launch.report.summary import FlowUse, HostUse
from dgtp_launch.run.legs.trainer import Stretch
from dgtp_launch.spec.control.events import (
    Arrivals,
)
from dgtp_launch.spec.planning.plan import Prediction
from dgtp_launch.spec.planning.resources import HostResources


def flow_uses(stretch: Stretch, prediction: Prediction | None) -> list[FlowUse]:
    leg, iterations = stretch.recording.leg, len(stretch.recording.update_times)
    planned = (
        {(flow.kind, flow.source, flow.destination): flow for flow in prediction.flows} if prediction else {}
    )
    uses = []
    for pair in leg.pairs:
        for source in () if leg.is_local(pair) else pair.tasks:
            destination, kind = pair.peer_of(source), pair.kind_from(source)
            arrived = stretch.accounts.tasks[destination].arrivals.get(pair.id, Arrivals())
            counted = stretch.accounts.hosts[leg.placement[source]].classes.get(pair.id)
            # The plan has one flow for both kinds of request; it is shown with the sampling connection's.
            plan = (
                None
                if (kind, pair.purpose) == ("requests", "features")
                else planned.get((kind, source, destination))
            )
            uses.append(
                FlowUse(
                    connection=pair.purpose,
                    kind=kind,
                    source=source,
                    destination=destination,
                    total_bytes=arrived.total_bytes,
                    class_bytes=counted[0] if counted else None,
                    bytes_per_iteration=arrived.training_bytes / iterations,
                    bytes_per_second=arrived.timed_bytes / arrived.timed_seconds
                    if arrived.timed_seconds
                    else None,
                    planned_bytes_per_iteration=plan.bytes_per_iteration if plan else None,
                    planned_bytes_per_second=plan.bytes_per_second if plan else None,
                )
            )
    return uses


def host_uses(stretch: Stretch, hosts: list[HostResources], flows: list[FlowUse]) -> list[HostUse]:
    leg, accounts, cpu_seconds = stretch.recording.leg, stretch.accounts, stretch.recording.cpu_seconds()
    uses = []
    for index, host in enumerate(hosts):
        tasks, account = leg.tasks_on(index), accounts.hosts[index]
        sent = sum(flow.bytes_per_iteration for flow in flows if flow.source in tasks)
        received = sum(flow.bytes_per_iteration for flow in flows if flow.destination in tasks)
        has_sampler = any(s.name in tasks and s.name not in leg.resting for s in leg.shape.tasks("sampler"))
        uses.append(
            HostUse(
                name=host.name,
                in_bytes_per_second=host.in_bytes_per_second,
                out_bytes_per_second=host.out_bytes_per_second,
                sent_bytes_per_iteration=sent / host.payload_share,
                received_bytes_per_iteration=received / host.payload_share,
                interface_sent_bytes=account.interface_sent_bytes,
                cpu_seconds_per_iteration=sum(
                    cpu_seconds[task].mean() for task in tasks if task not in leg.gpus
                ),
                memory_bytes=account.overhead_bytes
                + sum(accounts.tasks[t].proportional_bytes for t in tasks),
                cache_bytes=stretch.arrangement.cache_bytes[index] if has_sampler else 0,
            )
        )
    return uses


def bound_seconds(hosts: list[HostResources], uses: list[HostUse]) -> float:
    limits = []
    machine_seconds: defaultdict[str | None, float] = defaultdict(float)
    for host, use in zip(hosts, uses, strict=True):
        machine_seconds[host.machine] += use.cpu_seconds_per_iteration / (host.machine_cpus or host.cpus)
        limits += [
            use.sent_bytes_per_iteration / host.out_bytes_per_second,
            use.received_bytes_per_iteration / host.in_bytes_per_second,
            use.cpu_seconds_per_iteration / host.cpus,
        ]
    return max(*limits, *machine_seconds.values())
