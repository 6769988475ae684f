"""Finding out what each host offers. What the hosts file states is taken as it is."""

import secrets
import time
from collections import Counter
from dataclasses import dataclass
from ipaddress import ip_address

from dgtp_launch.cluster.agent.facts import PACKAGES, installed_versions
from dgtp_launch.cluster.cluster import Cluster, results
from dgtp_launch.cluster.connection import AgentConnection
from dgtp_launch.spec.control.requests import (
    CloseSource,
    CountGpus,
    Describe,
    Facts,
    FindRoute,
    OpenSource,
    Pull,
    ReadClock,
)
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.resources import HostResources

_ETHERNET_HEADER_BYTES = 14
_MOST_PEERS = 8
_UNUSED_LINK_BYTES_PER_SECOND = 12.5e9  # a lone host sends nothing, so any figure does


@dataclass
class ProbedHost:
    agent: AgentConnection
    facts: Facts
    address: str
    interface: str
    clock_ahead_seconds: float
    in_bytes_per_second: float | None
    out_bytes_per_second: float | None
    gpus: int = 0

    @property
    def payload_share(self) -> float:
        mtu = self.facts.interfaces[self.interface].mtu
        headers = 72 if ":" in self.address else 52  # IP, and TCP with timestamps
        return (mtu - headers) / (mtu + _ETHERNET_HEADER_BYTES)


def _release(version: str | None) -> list[str]:
    return (version or "").split(".")[:2]


def _check_versions(host: Host, facts: Facts, expected: dict[str, str], owner: str) -> None:
    for package in PACKAGES:
        theirs, ours = facts.versions.get(package), expected.get(package)
        same = theirs == ours if package == "dgtp-launch" else _release(theirs) == _release(ours)
        if theirs and ours and not same:
            raise InputError(
                f"{host.name} has {package} {theirs} in {facts.python}, but {owner} has {ours}. "
                "Install the same versions everywhere with scripts/install-hosts."
            )


def _interface_of(facts: Facts, address: str) -> str | None:
    for name, interface in facts.interfaces.items():
        if address in interface.addresses:
            return name
    return "lo" if ip_address(address).is_loopback else None


def _choose_address(host: Host, facts: Facts) -> tuple[str, str]:
    """The address that carries the job's traffic, and its interface."""
    having = {name: found.addresses for name, found in facts.interfaces.items() if found.addresses}
    choices = ", ".join(f"{name} ({addresses[0]})" for name, addresses in having.items())
    if host.iface and host.iface not in having:
        raise InputError(f"{host.name} has no interface {host.iface} with an address. It has {choices}.")
    listed = host.host if any(host.host in addresses for addresses in having.values()) else None
    address = host.addr or listed or facts.ssh_address
    if host.iface and not host.addr and address not in having[host.iface]:
        address = having[host.iface][0]
    interface = address and _interface_of(facts, address)
    if not address or not interface or host.iface not in (None, interface):
        raise InputError(f"{host.name} has no address {address} to use. Set addr= to one of {choices}.")
    return address, interface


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
    _check_versions(host, facts, installed_versions(), "the launcher")
    address, interface = _choose_address(host, facts)
    bandwidths = host.stated_in_bytes_per_second, host.stated_out_bytes_per_second
    return ProbedHost(agent, facts, address, interface, _clock_ahead_seconds(agent), *bandwidths)


def count_gpus(probed: ProbedHost) -> None:
    """Waits until the host has imported torch, which takes seconds."""
    host = probed.agent.host
    found = probed.agent.call(CountGpus()).result().count
    if host.gpus and host.gpus > found:
        raise InputError(
            f"{host.name} is listed with gpus={host.gpus}, but its torch sees {found}. "
            "Install a CUDA build of torch there, or lower gpus=."
        )
    probed.gpus = found if host.gpus is None else host.gpus


def _leave_loopback(hosts: list[ProbedHost]) -> None:
    """The launcher's own machine is often reached at 127.0.1.1, which other hosts cannot use."""
    outside = [host for host in hosts if not ip_address(host.address).is_loopback]
    if not outside and len({host.facts.machine for host in hosts}) == 1:
        return
    for host in hosts:
        if host in outside:
            continue
        route = host.agent.call(FindRoute(address=outside[0].address)).result().address if outside else None
        interface = route and _interface_of(host.facts, route)
        if not route or not interface or host.agent.host.addr:
            raise InputError(
                f"{host.agent.host.name} answers at {host.address}, which the other hosts cannot reach. "
                "Give its address on the shared network with addr= in the hosts file."
            )
        host.address, host.interface = route, interface


def _link_rate(host: ProbedHost, payload_bytes_per_second: float) -> float:
    measured = max(payload_bytes_per_second / host.payload_share, 1e5)
    nominal = host.facts.interfaces[host.interface].megabits_per_second * 1e6 / 8
    return max(measured, nominal) if measured > 0.85 * nominal else measured


def connect_hosts(hosts: list[ProbedHost], progress: Progress) -> None:
    """Settle the addresses, and measure each bandwidth that is not stated against several peers at once."""
    _leave_loopback(hosts)
    unknown = [host for host in hosts if not (host.in_bytes_per_second and host.out_bytes_per_second)]
    if len(hosts) == 1 or not unknown:
        return
    token = secrets.token_hex(16)
    opened = results(host.agent.call(OpenSource(address=host.address, token=token)) for host in hosts)
    sources = [(host.address, reply.port) for host, reply in zip(hosts, opened, strict=True)]
    with progress.bar("Measuring bandwidth", len(unknown)) as bar:
        for done, host in enumerate(unknown, start=1):
            own = hosts.index(host)
            peers = [(own + step) % len(hosts) for step in range(1, min(len(hosts), _MOST_PEERS + 1))]
            if not host.in_bytes_per_second:
                pulled = host.agent.call(Pull(sources=[sources[peer] for peer in peers], token=token))
                host.in_bytes_per_second = _link_rate(host, pulled.result().bytes_per_second)
            if not host.out_bytes_per_second:
                pulls = results(hosts[p].agent.call(Pull(sources=[sources[own]], token=token)) for p in peers)
                host.out_bytes_per_second = _link_rate(host, sum(pull.bytes_per_second for pull in pulls))
            bar.update(done)
    results(host.agent.call(CloseSource()) for host in hosts)


def probe(cluster: Cluster, progress: Progress) -> list[ProbedHost]:
    with progress.bar(f"Starting agents on {len(cluster.hosts)} hosts"):
        cluster.ask_all(ReadClock())  # an unreachable host is named at once, wherever it is listed
        hosts = [probe_host(agent) for agent in cluster.agents]
    connect_hosts(hosts, progress)  # while the hosts import torch
    with progress.bar("Loading torch"):
        for host in hosts:
            count_gpus(host)
    return hosts


def resources_of(hosts: list[ProbedHost]) -> list[HostResources]:
    sharing = Counter(host.facts.machine for host in hosts)
    return [
        HostResources(
            name=(listed := host.agent.host).name,
            cpus=listed.cpus or host.facts.cpus,
            memory_bytes=listed.mem
            or min(host.facts.memory_bytes, host.facts.machine_memory_bytes // sharing[host.facts.machine]),
            gpus=host.gpus,
            slots=listed.slots,
            in_bytes_per_second=host.in_bytes_per_second or _UNUSED_LINK_BYTES_PER_SECOND,
            out_bytes_per_second=host.out_bytes_per_second or _UNUSED_LINK_BYTES_PER_SECOND,
            payload_share=host.payload_share,
            machine=host.facts.machine,
            machine_cpus=host.facts.machine_cpus,
        )
        for host in hosts
    ]
