"""A CPU cgroup for each host, in either version."""

import errno
import time
from pathlib import Path

from dgtp_launch.spec.errors import InputError

PERIOD_MICROSECONDS = 20_000  # short, so that a throttled host looks slow and not frozen
LEAST_CORES = 0.05  # the kernel takes no quota under 1 ms


def parent_cgroup(mount: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> Path:
    if (controllers := mount / "cgroup.controllers").exists():
        # In version 2 only the root may both hold processes and hand a controller down.
        if "cpu" in controllers.read_text().split():
            return mount
    else:
        for line in membership.read_text().splitlines():
            _, names, path = line.split(":", 2)
            if "cpu" in names.split(","):
                own = mount / names / path.lstrip("/")
                return own if own.is_dir() else mount / names  # a container sees its own as the root
    raise InputError(f"--cores needs the cpu controller of cgroups, and {mount} has none. Leave it out.")


def make_cgroup(folder: Path, cores: float) -> None:
    quota = round(cores * PERIOD_MICROSECONDS)
    try:
        folder.mkdir()
        if (handed_down := folder.parent / "cgroup.subtree_control").exists():
            if "cpu" not in handed_down.read_text().split():
                handed_down.write_text("+cpu")
            (folder / "cpu.max").write_text(f"{quota} {PERIOD_MICROSECONDS}")
        else:
            (folder / "cpu.cfs_period_us").write_text(str(PERIOD_MICROSECONDS))
            (folder / "cpu.cfs_quota_us").write_text(str(quota))
    except OSError as error:
        raise InputError(
            f"Cannot give {folder} {cores:g} cores: {error.strerror}. Lower --cores, or leave it out."
        ) from None


def remove_cgroup(folder: Path) -> None:
    """Killed processes take a moment to leave it."""
    deadline = time.monotonic() + 10
    while folder.exists():
        try:
            folder.rmdir()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
