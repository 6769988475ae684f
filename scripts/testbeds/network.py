"""The switch, and each host's link to it: its rate and its delay."""

import ipaddress
import json
import subprocess
import time
from pathlib import Path

from dgtp_launch.spec.errors import RunError

from .commands import ip, run

SWITCH_QUEUE_SECONDS = 0.1
JUMP_NUMBER, MACHINE_NUMBER = 253, 254


def address(subnet: int, number: int, ipv6: bool, nic: int = 0) -> str:
    """198.18/15 is reserved for benchmarks, so it is unlikely to hide a lab's own network."""
    return f"fd64:6774:{nic + 1}:{subnet + 1}::{number}" if ipv6 else f"198.{18 + nic}.{subnet}.{number}"


def assignment(text: str, device: str) -> str:
    return f"addr add {text}/64 dev {device} nodad" if ":" in text else f"addr add {text}/24 dev {device}"


def connect_machine(switch: str, ipv6: bool) -> int:
    """Plug this machine into the switch. The device's name claims a subnet against other testbeds."""
    routes = [route["dst"] for route in json.loads(run("ip", "-j", "route")) if route["dst"] != "default"]
    for subnet in range(256):
        if any(ipaddress.ip_address(address(subnet, 1, False)) in ipaddress.ip_network(r) for r in routes):
            continue
        device = f"dgtp-bed{subnet}"
        try:
            run("ip", "link", "add", device, "type", "veth", "peer", "name", "uplink", "netns", switch)
        except RunError as error:
            if "File exists" in str(error):
                continue
            raise
        run("ip", *assignment(address(subnet, MACHINE_NUMBER, ipv6), device).split())
        run("ip", "link", "set", device, "up")
        ip(switch, "link set uplink master switch0 up")
        return subnet
    raise RunError("No subnet of 198.18.0.0/16 is free. Take a testbed down, or leave the VPN that uses it.")


def plug_in(switch: str, port: str, nic: int, namespace: str, own_address: str) -> None:
    device = f"eth{nic}"
    ip(switch, f"link add {port} up master switch{nic} type veth peer {device} netns {namespace}")
    ip(namespace, assignment(own_address, device), f"link set {device} up", "link set lo up")


def device_names(namespace: str) -> list[str]:
    return [link["ifname"] for link in json.loads(run("ip", "-j", "-n", namespace, "link"))]


def limit_port(switch: str, port: str, bytes_per_second: float | None) -> None:
    """Both limits are on the switch's side, which leaves the host's own device to the product."""
    inward, commands = f"{port}-in", []
    if inward not in device_names(switch):
        ip(switch, f"link add {inward} up type ifb")
        redirect = f"action mirred egress redirect dev {inward}"
        commands += [
            f"qdisc add dev {port} ingress",
            f"filter add dev {port} parent ffff: u32 match u32 0 0 {redirect}",
        ]
    qdisc = unlimited = "pfifo limit 1000"
    if bytes_per_second:
        burst_bytes = max(16_384, int(bytes_per_second * 0.01))
        queue_bytes = burst_bytes + max(131_072, int(bytes_per_second * SWITCH_QUEUE_SECONDS))
        qdisc = f"tbf rate {int(bytes_per_second * 8)}bit burst {burst_bytes} limit {queue_bytes}"
    # Replacing a TBF by a TBF keeps its queue, where a packet larger than the new burst would stay for good.
    commands += [
        f"qdisc replace dev {d} root {each}"
        for d in (port, inward)
        for each in dict.fromkeys((unlimited, qdisc))
    ]
    run("tc", "-n", switch, "-batch", "-", stdin="\n".join(commands))


def delay_port(switch: str, port: str, nic: int, milliseconds: float, sockets: Path) -> None:
    """Lead a link through wirefilter, which delays both directions and needs no netem in the kernel."""
    near, far, bridge, hub = f"{port}-a", f"{port}-b", f"{port}-br", sockets / port
    ip(
        switch,
        f"link add {bridge} up type bridge mcast_snooping 0",
        *(f"tuntap add dev {tap} mode tap" for tap in (near, far)),
        f"link set {port} master {bridge}",
        f"link set {near} txqueuelen 10000 master {bridge} up",
        f"link set {far} txqueuelen 10000 master switch{nic} up",
    )
    log = sockets / f"{port}.log"
    wire = 'sleep infinity | wirefilter -v "$0" -d "$1"'  # it ends when its input does
    for command in (
        ["vde_switch", "--daemon", "--hub", "--tap", near, "--sock", str(hub)],
        ["setsid", "-f", "sh", "-c", wire, f"{hub}:tap://{far}", f"{milliseconds:g}"],
    ):
        with log.open("a") as output:
            inside = ["ip", "netns", "exec", switch, *command]
            subprocess.run(inside, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    deadline = time.monotonic() + 20
    while "NO-CARRIER" in "".join(run("ip", "-n", switch, "link", "show", tap) for tap in (near, far)):
        if time.monotonic() > deadline:
            raise RunError(f"The delay on {port} did not start: {log.read_text().strip()}")
        time.sleep(0.02)
