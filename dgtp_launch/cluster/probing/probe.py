"""Finding out what each host offers. What the hosts file states is taken as it is."""

import time
from collections import Counter
from importlib.metadata import requires

from packaging.requirements import Requirement

from dgtp_launch.cluster.agent.facts import installed_versions
from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.connection import AgentConnection
from dgtp_launch.cluster.probing.gpus import Device, choose_gpus, explain_choices
from dgtp_launch.cluster.probing.hosts import ProbedHost, choose_address, leave_loopback
from dgtp_launch.cluster.probing.links import connect_hosts
from dgtp_launch.spec.control.requests import Describe, Facts, ReadClock
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.progress import Progress

_UNUSED_LINK_BYTES_PER_SECOND = 12.5e9  # a lone host sends nothing, so any figure does


def compare_versions(hosts: list[ProbedHost]) -> list[str]:
    """Hosts must agree with each other. The launcher trains nothing, so its own difference is only noted.

    Python itself may differ, and DGL may be missing anywhere. The login compared our own source.
    """
    own, notes = installed_versions(), []
    for package in ("torch", "dgl"):
        having = [(host, version) for host in hosts if (version := host.facts.versions.get(package))]
        if not having:
            continue
        ours = own.get(package, "")
        first, usual = next((each for each in having if _agree(each[1], ours)), having[0])
        for host, version in having:
            if not _agree(version, usual):
                raise InputError(
                    f"{host.name} has {package} {version} in {host.facts.python}, but {first.name} has "
                    f"{usual}. {host.agent.install_advice}"
                )
        if ours and not _agree(usual, ours):
            notes.append(f"The hosts train with {package} {usual}, though the launcher has {ours}.")
    return notes


def _require_usable_torch(agent: AgentConnection, facts: Facts) -> None:
    """A host may differ from the launcher only by having a release that this package declares."""
    theirs, ours = facts.versions.get("torch"), installed_versions().get("torch", "")
    if not theirs or _agree(theirs, ours):
        return
    declared = next(each for each in map(Requirement, requires("dgtp-launch") or ()) if each.name == "torch")
    if not declared.specifier.contains(theirs, prereleases=True):
        raise InputError(
            f"{agent.host.name} has torch {theirs} in {facts.python}, but dgtp-launch needs {declared}. "
            + agent.install_advice
        )


def _agree(version: str, other: str) -> bool:
    return version.split(".")[:2] == other.split(".")[:2]


def _clock_ahead_seconds(agent: AgentConnection) -> float:
    """From the quickest of a few round trips."""
    trips = []
    for _ in range(5):
        sent = time.time()
        theirs = agent.call(ReadClock()).result().time
        received = time.time()
        trips.append((received - sent, theirs - (sent + received) / 2))
    return min(trips)[1]


def probe_host(agent: AgentConnection) -> ProbedHost:
    """What one host can say at once, by itself."""
    host = agent.host
    facts = agent.call(Describe()).result()
    _require_usable_torch(agent, facts)
    address, interface = choose_address(host, facts)
    bandwidths = host.stated_in_bytes_per_second, host.stated_out_bytes_per_second
    return ProbedHost(agent, facts, address, interface, _clock_ahead_seconds(agent), *bandwidths)


def probe(cluster: Cluster, progress: Progress, device: Device | None = "auto") -> list[ProbedHost]:
    """Without a `device` it does not wait for torch, and `find_devices` is still to be called."""
    with progress.bar(f"Starting agents on {len(cluster.hosts)} hosts"):
        cluster.ask_all(ReadClock())  # an unreachable host is named at once, wherever it is listed
        hosts = [probe_host(agent) for agent in cluster.agents]
    for note in compare_versions(hosts):
        progress.note(note)
    leave_loopback(hosts)
    connect_hosts(hosts, hosts, progress)  # while the hosts import torch
    if device:
        find_devices(hosts, progress, device)
    return hosts


def find_devices(hosts: list[ProbedHost], progress: Progress, device: Device) -> None:
    with progress.bar("Loading torch"):
        for host, choice in zip(hosts, choose_gpus([host.agent for host in hosts], device), strict=True):
            host.gpu_choice = choice
    for note in explain_choices({host.name: host.gpu_choice for host in hosts}, device):
        progress.note(note)


def probe_returned(
    agent: AgentConnection, others: list[ProbedHost], progress: Progress, device: Device = "auto"
) -> ProbedHost:
    """Probe one more host, between legs. What is known of the others stays."""
    host = probe_host(agent)
    compare_versions([*others, host])
    leave_loopback([*others, host])
    connect_hosts([host], [*others, host], progress)
    taken = frozenset(uuid for other in others for uuid in other.gpu_choice.cards.values())
    (host.gpu_choice,) = choose_gpus([agent], device, taken)
    return host


def _cpus(host: ProbedHost) -> float:
    """Not every Slurm confines a job to what it granted."""
    grant = host.agent.host.grant
    return min(host.facts.cpus, grant.cpus) if grant else host.facts.cpus


def _memory_bytes(host: ProbedHost, hosts_on_machine: int) -> int:
    found = min(host.facts.memory_bytes, host.facts.machine_memory_bytes // hosts_on_machine)
    grant = host.agent.host.grant
    return min(found, grant.memory_bytes) if grant and grant.memory_bytes else found


def resources_of(hosts: list[ProbedHost]) -> list[HostResources]:
    sharing = Counter(host.facts.machine for host in hosts)
    return [
        HostResources(
            name=(listed := host.agent.host).name,
            cpus=listed.cpus or _cpus(host),
            memory_bytes=listed.mem or _memory_bytes(host, sharing[host.facts.machine]),
            gpus=len(host.gpu_ids),
            slots=listed.slots,
            in_bytes_per_second=host.in_bytes_per_second or _UNUSED_LINK_BYTES_PER_SECOND,
            out_bytes_per_second=host.out_bytes_per_second or _UNUSED_LINK_BYTES_PER_SECOND,
            payload_share=host.payload_share,
            latency_seconds=host.latency_seconds,
            machine=host.facts.machine,
            machine_cpus=host.facts.machine_cpus,
            runs_launcher=listed.loopback,
            multiplies_bfloat16=host.facts.multiplies_bfloat16,
        )
        for host in hosts
    ]
