"""Bringing a testbed up, changing it, and taking it down."""

import argparse
import contextlib
import json
import os
import re
import secrets
import shlex
import shutil
import signal
import time
from collections.abc import Callable
from pathlib import Path

from dgtp_launch.spec.errors import InputError, RunError

from . import logins, network, quotas, slurm
from .commands import ip, run


def _sockets_folder(mark: str) -> Path:
    return Path(f"/run/dgtp-testbed-{mark}")  # a socket's path must be short


def _build(options: argparse.Namespace, directory: Path, cgroups: list[Path], sockets: Path) -> None:
    switch = f"{options.name}-switch"
    nics = range(2 if options.second_nic else 1)
    ip(switch, *(f"link add switch{nic} up type bridge mcast_snooping 0" for nic in nics))
    subnet = network.connect_machine(switch, options.ipv6)

    def address(number: int, nic: int = 0) -> str:
        return network.address(subnet, number, options.ipv6, nic)

    for index, (_, bytes_per_second) in enumerate(options.links):
        for nic in nics:
            port = f"port{index}-{nic}"
            network.plug_in(switch, port, nic, f"{options.name}-{index}", address(index + 1, nic))
            if bytes_per_second:
                network.limit_port(switch, port, bytes_per_second)
            if options.delay:
                sockets.mkdir(exist_ok=True, mode=0o700)
                network.delay_port(switch, port, nic, options.delay, sockets)
        if cgroups:
            quotas.make_cgroup(cgroups[index], options.cores[index])
    for name in _further_hosts(options):
        network.plug_in(switch, name, 0, f"{options.name}-{name}", address(network.JUMP_NUMBER))
    (directory / "sudo.log").unlink(missing_ok=True)
    (_start_slurm if options.slurm else _start_ssh)(options, directory, cgroups, address)


def _further_hosts(options: argparse.Namespace) -> list[str]:
    """The one through which the others are reached, if any."""
    return [slurm.LOGIN] if options.slurm else ["jump"] * options.jump_host


def _start_slurm(
    options: argparse.Namespace, directory: Path, cgroups: list[Path], address: Callable[..., str]
) -> None:
    python, count = options.python.absolute(), len(options.links)
    nodes = {slurm.node_name(index): address(index + 1) for index in range(count)}
    slurm.configure(directory, {slurm.LOGIN: address(network.JUMP_NUMBER), **nodes}, python)
    slurm.start_host(f"{options.name}-{slurm.LOGIN}", slurm.LOGIN, directory, python, None, diskless=False)
    for index, name in enumerate(nodes):
        cgroup = cgroups[index] if cgroups else None
        slurm.start_host(f"{options.name}-{index}", name, directory, python, cgroup, 0 < index == count - 1)
    slurm.await_nodes(directory, count)


def _start_ssh(
    options: argparse.Namespace, directory: Path, cgroups: list[Path], address: Callable[..., str]
) -> None:
    python = options.python.absolute()
    for key in (directory / "host_key", directory / "client_key"):
        key.unlink(missing_ok=True)
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", options.name, "-f", key)
    Path("/run/sshd").mkdir(exist_ok=True)
    is_root = options.login == "root"
    opening = [] if is_root else logins.opening_mounts(directory, python)
    helper = python.with_name("dgtp-shape") if options.login == "sudo" else None

    def start(namespace: str, folder: Path, cgroup: Path | None = None, jump: bool = False) -> None:
        home = directory / "home" if options.shared_home else folder
        folder.mkdir(exist_ok=True)
        (home / "data").mkdir(parents=True, exist_ok=True, mode=0o700)
        for owned in () if is_root else (home, home / "data"):
            os.chown(owned, logins.ACCOUNT_ID, logins.ACCOUNT_ID)
        mounts = [] if is_root else logins.account_mounts(folder, home, options.shell, helper) + opening
        logins.start_sshd(namespace, folder, home, mounts, cgroup, jump)

    lines = []
    for index, (link, bytes_per_second) in enumerate(options.links):
        start(f"{options.name}-{index}", directory / f"host{index}", cgroups[index] if cgroups else None)
        line = f"{address(index + 1)} python={shlex.quote(str(python))}"
        line += f" addr={address(index + 1, 1)}" if options.second_nic else ""
        line += f" cpus={options.cores[index]:g}" if cgroups else ""
        lines.append(line + (f" bw={link}\n" if bytes_per_second else "\n"))
    jump = address(network.JUMP_NUMBER) if options.jump_host else None
    if jump:
        start(f"{options.name}-jump", directory / "jump", jump=True)
    addresses, user = [line.split()[0] for line in lines], "root" if is_root else logins.ACCOUNT
    logins.write_client_files(directory, addresses, address(network.MACHINE_NUMBER), user, jump)
    (directory / "hosts.txt").write_text("".join(lines))


def _check(options: argparse.Namespace, directory: Path) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", options.name):
        raise InputError(f"--name {options.name!r} cannot name a namespace. Use letters, digits, - and _.")
    if re.search(r'["%$\\:\n]', str(directory)):
        raise InputError(f'OpenSSH would misread {directory}. Choose a --dir without ", %, $, : or \\.')
    if not shutil.which("sshd") or not shutil.which("tc"):
        raise InputError("sshd or tc is missing. Install the packages openssh-server and iproute2.")
    if options.slurm:
        slurm.check()
        if options.ipv6 or options.jump_host or options.login == "sudo" or options.shell != Path("/bin/sh"):
            raise InputError("--slurm does not go with --ipv6, --jump-host, --shell or --login sudo.")
    if (options.slurm or options.login != "root") and not options.python.exists():
        raise InputError(f"{options.python} does not exist. Run scripts/run once, or give --python.")
    if _owned_namespaces(directory):
        raise InputError(f"The testbed in {directory} is up. Run scripts/testbed down first.")
    if options.delay and not (shutil.which("vde_switch") and shutil.which("wirefilter")):
        raise InputError("--delay needs the packages vde-switch and vde-wirefilter. Install them.")
    if options.cores and len(options.cores) != len(options.links):
        raise InputError(
            f"--cores names {len(options.cores)} hosts and --links {len(options.links)}. Give one for each."
        )
    if options.shell != Path("/bin/sh") and (options.login == "root" or not options.shell.is_file()):
        raise InputError("--shell takes the path of a shell, and needs --login plain or sudo.")


def up(options: argparse.Namespace, directory: Path) -> None:
    _check(options, directory)
    suffixes = ["switch", *range(len(options.links)), *_further_hosts(options)]
    namespaces = [f"{options.name}-{suffix}" for suffix in suffixes]
    if any(Path("/run/netns", namespace).exists() for namespace in namespaces):
        raise InputError(f"The name {options.name} is taken. Give another --name.")
    os.umask(0o022)
    directory.mkdir(parents=True, exist_ok=True)
    directory.chmod(directory.stat().st_mode | 0o011)  # an ordinary account must reach its data folder
    mark = secrets.token_hex(8)
    cgroups = [quotas.parent_cgroup() / f"dgtp-{mark}-{index}" for index in range(len(options.cores))]
    state = {"namespaces": namespaces, "mark": mark, "cgroups": [str(each) for each in cgroups]}
    (directory / "state.json").write_text(json.dumps(state))
    try:
        for namespace in namespaces:
            run("ip", "netns", "add", namespace)
            ip(namespace, f"link set lo alias {mark}")
        _build(options, directory, cgroups, _sockets_folder(mark))
    except BaseException:
        down(directory)
        raise


def switch_of(directory: Path) -> str:
    if not (namespaces := _owned_namespaces(directory)):
        raise InputError(f"No testbed is up in {directory}. Give its --dir.")
    return namespaces[0]


def set_rate(directory: Path, index: int, bytes_per_second: float | None) -> None:
    switch = switch_of(directory)
    ports = [name for name in network.device_names(switch) if re.fullmatch(rf"port{index}-\d", name)]
    if not ports:
        raise InputError(f"There is no host {index}. Hosts are numbered from 0, in the order of hosts.txt.")
    for port in ports:
        network.limit_port(switch, port, bytes_per_second)


def _owned_namespaces(directory: Path) -> list[str]:
    """The mark tells this testbed's namespaces from later ones of the same name."""
    if not (directory / "state.json").exists():
        return []
    state = json.loads((directory / "state.json").read_text())
    existing = [name for name in state["namespaces"] if Path("/run/netns", name).exists()]
    return [name for name in existing if state["mark"] in run("ip", "-n", name, "link", "show", "lo")]


def down(directory: Path) -> int:
    namespaces = _owned_namespaces(directory)
    deadline = time.monotonic() + 30
    for namespace in namespaces:
        while pids := run("ip", "netns", "pids", namespace).split():
            if time.monotonic() > deadline:
                raise RunError(f"Process {pids[0]} in {namespace} does not end. Run this again once it has.")
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)
            time.sleep(0.01)
    for namespace in reversed(namespaces):
        if "uplink" in network.device_names(namespace):
            ip(namespace, "link del uplink")  # at once: a namespace's devices go some time after it
        run("ip", "netns", "del", namespace)
    if (record := directory / "state.json").exists():
        state = json.loads(record.read_text())
        for cgroup in state.get("cgroups", []):
            quotas.remove_cgroup(Path(cgroup))
        (directory / slurm.LOGIN / "spool/daemon.pid").unlink(missing_ok=True)  # the id will be another's
        shutil.rmtree(_sockets_folder(state["mark"]), ignore_errors=True)
        record.unlink()
    return len(namespaces)
