"""What this host has."""

import os
import platform
import resource
import shutil
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil

from dgtp_launch.spec.control.requests import (
    Facts,
    Interface,
)

PACKAGES = ("dgtp-launch", "torch", "dgl")


def installed_versions() -> dict[str, str]:
    versions = {}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def free_disk_bytes(folder: Path) -> int:
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty where a file is missing or says `max`."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _cgroup_folders(memberships: str, mount: Path) -> Iterator[Path]:
    """Our cgroups and their ancestors, in either version. A container sees only the last few."""
    for line in memberships.splitlines():
        _, controllers, path = line.split(":", 2)
        relative = Path(path.lstrip("/"))
        yield from (mount / controllers / level for level in (relative, *relative.parents))


def cgroup_limits(memberships: str, mount: Path) -> tuple[float, float]:
    """Cores and bytes of memory; infinite where there is no limit."""
    cpus = memory_bytes = float("inf")
    for folder in _cgroup_folders(memberships, mount):
        quota = _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if quota and quota[0] > 0:
            cpus = min(cpus, quota[0] / quota[1])
        for limit in _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes"):
            memory_bytes = min(memory_bytes, limit)
    return cpus, memory_bytes


def address_towards(address: str) -> str | None:
    """Our end of the route to `address`. Connecting a datagram socket sends nothing."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as sock, suppress(OSError):
        sock.connect((address, 9))
        return sock.getsockname()[0]
    return None


def _interfaces() -> dict[str, Interface]:
    stats = psutil.net_if_stats()
    return {
        name: Interface(
            addresses=[
                each.address
                for each in addresses
                if each.family in (socket.AF_INET, socket.AF_INET6) and "%" not in each.address
            ],
            mtu=stats[device].mtu,
            megabits_per_second=stats[device].speed,
        )
        for name, addresses in psutil.net_if_addrs().items()
        if (device := name.partition(":")[0]) in stats
    }


def gather(staged: Path) -> Facts:
    cpus, memory_bytes = cgroup_limits(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    connection = os.environ.get("SSH_CONNECTION", "").split()
    return Facts(
        python=sys.executable,
        python_version=platform.python_version(),
        versions=installed_versions(),
        cpus=min(cpus, len(os.sched_getaffinity(0))),
        memory_bytes=int(min(memory_bytes, psutil.virtual_memory().available)),
        machine=Path("/proc/sys/kernel/random/boot_id").read_text().strip(),
        machine_cpus=os.cpu_count() or 1,
        machine_memory_bytes=psutil.virtual_memory().available,
        ssh_address=connection[2].removeprefix("::ffff:") if len(connection) == 4 else None,
        interfaces=_interfaces(),
        disk_free_bytes=free_disk_bytes(staged),
        open_files_limit=resource.getrlimit(resource.RLIMIT_NOFILE)[0],
    )
