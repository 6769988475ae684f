"""A host once it has been asked what it has, and the address at which the others reach it."""

from dataclasses import dataclass, field
from ipaddress import ip_address

from dgtp_launch.cluster.connection import AgentConnection
from dgtp_launch.cluster.probing.gpus import GpuChoice
from dgtp_launch.spec.control.requests import Facts, FindRoute
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import Host

_ETHERNET_HEADER_BYTES = 14


@dataclass(eq=False)
class ProbedHost:
    agent: AgentConnection
    facts: Facts
    address: str
    interface: str
    clock_ahead_seconds: float
    in_bytes_per_second: float | None
    out_bytes_per_second: float | None
    latency_seconds: float = 0.0
    """The median round trip to the other hosts."""
    gpu_choice: GpuChoice = field(default_factory=GpuChoice)

    @property
    def name(self) -> str:
        return self.agent.host.name

    @property
    def gpu_ids(self) -> list[int]:
        """The usable cards, as the N of `cuda:N` in this host's tasks."""
        return list(self.gpu_choice.cards)

    @property
    def gpu_note(self) -> str:
        return self.gpu_choice.note

    @property
    def payload_share(self) -> float:
        mtu = self.facts.interfaces[self.interface].mtu
        headers = 72 if ":" in self.address else 52  # IP, and TCP with timestamps
        return (mtu - headers) / (mtu + _ETHERNET_HEADER_BYTES)


def _interface_of(facts: Facts, address: str) -> str | None:
    for name, interface in facts.interfaces.items():
        if address in interface.addresses:
            return name
    return "lo" if ip_address(address).is_loopback else None


def choose_address(host: Host, facts: Facts) -> tuple[str, str]:
    """The address that carries the job's traffic, and its interface."""
    having = {name: found.addresses for name, found in facts.interfaces.items() if found.addresses}
    choices = ", ".join(f"{name} ({addresses[0]})" for name, addresses in having.items())
    if host.iface and host.iface not in having:
        raise InputError(f"{host.name} has no interface {host.iface} with an address. It has {choices}.")
    listed = host.host if any(host.host in addresses for addresses in having.values()) else None
    address = host.addr or listed or facts.login_address
    if host.iface and not host.addr and address not in having[host.iface]:
        address = having[host.iface][0]
    interface = address and _interface_of(facts, address)
    if not address or not interface or host.iface not in (None, interface):
        raise InputError(f"{host.name} has no address {address} to use. Set addr= to one of {choices}.")
    return address, interface


def leave_loopback(hosts: list[ProbedHost]) -> None:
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
