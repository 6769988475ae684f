"""A real Slurm on the hosts: a login node with slurmctld and munged, and a slurmd on each of the others.

Each daemon sees the testbed's own files in place of /etc/slurm and /var/spool, so none meets the machine's.
"""

import os
import shlex
import shutil
import subprocess
import time
from pathlib import Path

from dgtp_launch.spec.errors import InputError, RunError

from . import logins
from .commands import run
from .logins import ACCOUNT, ACCOUNT_ID, Commands

LOGIN = "login"
_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
_MUNGE = "/var/spool/munge"
_GPUS = 2
# The nodes claim more than this machine may have, so that several jobs fit. Nothing enforces a grant.
_SETTINGS = f"""\
ClusterName=testbed
SlurmctldHost={LOGIN}
SlurmUser=root
AuthInfo=socket={_MUNGE}/socket
StateSaveLocation=/var/spool/slurm
SlurmdSpoolDir=/var/spool/slurm
SlurmctldPidFile=/var/spool/daemon.pid
SlurmdPidFile=/var/spool/daemon.pid
SlurmctldLogFile=/var/spool/daemon.log
SlurmdLogFile=/var/spool/daemon.log
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1024
GresTypes=gpu
SchedulerParameters=batch_sched_delay=0,sched_interval=1
NodeName=DEFAULT CPUs=4 RealMemory=8192 Gres=gpu:{_GPUS}
"""


def check() -> None:
    if not all(map(shutil.which, ("slurmctld", "slurmd", "srun", "munged"))):
        raise InputError(
            "--slurm needs the packages slurmctld, slurmd, slurm-client and munge. Install them."
        )


def node_name(index: int) -> str:
    return f"node{index}"


def configure(directory: Path, addresses: dict[str, str], python: Path) -> None:
    """`addresses` has the login node's and each compute node's, by name."""
    for name in ("slurm", "munge"):
        shutil.rmtree(directory / name, ignore_errors=True)
        (directory / name).mkdir()
    (key := directory / "munge/key").touch(mode=0o600)
    key.write_bytes(os.urandom(128))
    nodes = ",".join(name for name in addresses if name != LOGIN)
    files = {
        "slurm.conf": f"{_SETTINGS}NodeName={nodes}\nPartitionName=all Nodes=ALL Default=YES\n",
        "gres.conf": f"Name=gpu File=/var/spool/gpu[0-{_GPUS - 1}]\n",
        "cgroup.conf": "CgroupPlugin=cgroup/v1\n",  # the plugin for version 2 would ask systemd for a scope
        "hosts": "127.0.0.1 localhost\n" + "".join(f"{at} {name}\n" for name, at in addresses.items()),
        "path": f"{python.parent}:/usr/bin:/bin",
    }
    for name, text in files.items():
        (directory / "slurm" / name).write_text(text)
    (directory / "home").mkdir(exist_ok=True, mode=0o700)
    os.chown(directory / "home", ACCOUNT_ID, ACCOUNT_ID)


def _own_tmp(folder: Path, kept: list[Path], diskless: bool) -> Commands:
    """Give the host a /tmp of its own, in which the `kept` folders are still seen."""
    (folder / "tmp").mkdir()
    (folder / "tmp").chmod(0o1777)
    source = ["-t", "tmpfs", "tmp"] if diskless else ["--bind", folder / "tmp"]
    inside = [path for path in kept if path.is_relative_to("/tmp")]
    return [
        ["mount", *source, "/mnt"],
        *(["mount", "--rbind", "-o", "X-mount.mkdir", p, "/mnt" / p.relative_to("/tmp")] for p in inside),
        ["mount", "--move", "/mnt", "/tmp"],
    ]


def start_host(
    namespace: str, name: str, directory: Path, python: Path, cgroup: Path | None, diskless: bool
) -> None:
    folder = directory / name
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "spool/slurm").mkdir(parents=True)
    munged = [f"--{kind}-file={_MUNGE}/{kind}" for kind in ("key", "log", "pid", "seed")]
    # Slurm wants a device for each GPU. These are /dev/null's numbers.
    gpus: Commands = [["mknod", f"/var/spool/gpu{index}", "c", 1, 3] for index in range(_GPUS)]
    commands: Commands = [
        ["hostname", name],
        ["mount", "-t", "tmpfs", "shm", "/dev/shm"],
        ["mount", "--bind", directory / "slurm", "/etc/slurm"],
        ["mount", "--bind", directory / "slurm/hosts", "/etc/hosts"],
        ["mount", "--bind", folder / "spool", "/var/spool"],
        ["mount", "--bind", "-o", "X-mount.mkdir", directory / "munge", _MUNGE],
        *logins.account_mounts(folder, directory / "home", Path("/bin/sh"), None),
        *_own_tmp(folder, logins.needed_folders(directory, python), diskless),
        *logins.opening_mounts(directory, python),
        *([["munged", f"--socket={_MUNGE}/socket", *munged]] if name == LOGIN else gpus),
        ["slurmctld" if name == LOGIN else "slurmd"],
    ]
    script = "\n".join(shlex.join(map(str, command)) for command in commands)
    # Not `ip netns exec`, which hides the cgroups that slurmd looks for.
    enter = ["nsenter", f"--net=/run/netns/{namespace}", "unshare", "--uts", "--mount"]
    run(*logins.joining(cgroup), *enter, "env", "-i", f"PATH={_PATH}", "sh", "-ec", script)


def login_command(directory: Path, command: list[str]) -> list[str]:
    """It runs on the login node as the ordinary account, in the shared home."""
    record = directory / LOGIN / "spool/daemon.pid"
    if not record.exists():
        raise InputError(f"The testbed in {directory} has no Slurm. Start one with `up --slurm`.")
    home, path = directory / "home", (directory / "slurm/path").read_text()
    return [
        *("nsenter", "--target", record.read_text().strip(), "--net", "--mount", "--uts"),
        *("setpriv", f"--reuid={ACCOUNT_ID}", f"--regid={ACCOUNT_ID}", "--clear-groups"),
        *("env", "-i", "--default-signal", f"--chdir={home}", f"HOME={home}", f"USER={ACCOUNT}"),
        *(f"PATH={path}", "LANG=C.UTF-8", *command),
    ]


def await_nodes(directory: Path, count: int) -> None:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        time.sleep(0.1)
        if (record := directory / LOGIN / "spool/daemon.pid").exists() and record.read_text():
            asking = login_command(directory, ["sinfo", "--noheader", "--Node", "--format=%t"])
            if subprocess.run(asking, capture_output=True, text=True).stdout.split() == ["idle"] * count:
                return
    raise RunError(f"Slurm's nodes did not come up. See {directory}/*/spool/daemon.log.")
