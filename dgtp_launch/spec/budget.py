"""The memory that the launcher may use, which `--memory` sets."""

import math
import os

import psutil

from dgtp_launch.spec.files.cgroups import cgroup_limits

_DEFAULT_SHARE = 0.8


def allowed_bytes() -> int:
    """What the machine has, or this process's cgroup or Slurm job allows if that is less."""
    return int(min(psutil.virtual_memory().total, cgroup_limits().memory_bytes, _slurm_bytes() or math.inf))


def _slurm_bytes() -> int:
    """Not every Slurm enforces its grant with a cgroup. On a login node, the grant is not this machine's."""
    names = ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    node, each_cpu, cpus = (int(text) if (text := os.environ.get(n, "")).isdecimal() else 0 for n in names)
    return (node or each_cpu * cpus) << 20 if "SLURMD_NODENAME" in os.environ else 0


def memory_budget(asked_bytes: int | None) -> int:
    """The launcher's budget counts its processes' own memory. Mapped files give way, so they do not count.

    The default does not follow what is free at the moment, so that the same command makes the same choices.
    """
    return min(asked_bytes, allowed_bytes()) if asked_bytes else int(_DEFAULT_SHARE * allowed_bytes())


def held_bytes() -> int:
    """What this process holds now, without its mapped files."""
    memory = psutil.Process().memory_info()
    return int(memory.rss - getattr(memory, "shared", 0))
