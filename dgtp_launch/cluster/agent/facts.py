"""What this host has."""

import os
import platform
import resource
import shutil
import socket
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil

from dgtp_launch.spec.control.requests import Facts, Interface
from dgtp_launch.spec.files.cgroups import cgroup_limits
from dgtp_launch.spec.files.system import processor_multiplies_bfloat16

PACKAGES = ("dgtp-launch", "torch", "dgl")


def installed_versions() -> dict[str, str]:
    versions = {}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def free_disk_bytes(folder: Path) -> int:
    return shutil.disk_usage(
        next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    ).free


def _folder_bytes(folder: Path) -> int:
    with suppress(OSError):
        return sum(path.stat().st_size for path in folder.iterdir())
    return 0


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


def _login_address() -> str | None:
    if len(connection := os.environ.get("SSH_CONNECTION", "").split()) == 4:
        return connection[2].removeprefix("::ffff:")
    launcher = os.environ.get("SLURM_LAUNCH_NODE_IPADDR")
    return address_towards(launcher.removeprefix("::ffff:")) if launcher else None


def gather(staged: Path) -> Facts:
    limits = cgroup_limits()
    return Facts(
        python=sys.executable,
        python_version=platform.python_version(),
        versions=installed_versions(),
        cpus=min(limits.cpus, len(os.sched_getaffinity(0))),
        memory_bytes=int(min(limits.memory_bytes, psutil.virtual_memory().available)),
        machine=Path("/proc/sys/kernel/random/boot_id").read_text().strip(),
        machine_cpus=os.cpu_count() or 1,
        machine_memory_bytes=psutil.virtual_memory().available,
        login_address=_login_address(),
        interfaces=_interfaces(),
        staged_folder=str(staged),
        staged_bytes=_folder_bytes(staged),
        disk_free_bytes=free_disk_bytes(staged),
        open_files_limit=resource.getrlimit(resource.RLIMIT_NOFILE)[0],
        multiplies_bfloat16=processor_multiplies_bfloat16(),
    )
