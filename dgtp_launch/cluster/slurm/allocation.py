"""The nodes of the allocation that the launcher runs in, and what Slurm has granted on each."""

import os
import re
import shutil
import subprocess

from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.hosts import Grant, Host
from dgtp_launch.spec.limits import MAX_HOSTS

_ANSWER_SECONDS = 120
# One of these lines stands for all the nodes that have the same grant.
_GRANT = re.compile(r"^ +Nodes=(\S+) CPU_IDs=([\d,-]+) Mem=(\d+) GRES(?:_IDX)?=(.*)$", re.MULTILINE)
_GPU_KINDS = ("gpu", "shard", "mps")


def job_id() -> str | None:
    return os.environ.get("SLURM_JOB_ID") or None


def restart_count() -> int:
    """How often the job has been requeued."""
    return _count("SLURM_RESTART_COUNT")


def has_several_nodes() -> bool:
    return bool(job_id()) and _count("SLURM_JOB_NUM_NODES") > 1


def step_tasks() -> int:
    """How many copies of this command `srun` has started. An interactive shell counts as none."""
    return 0 if "SLURM_PTY_PORT" in os.environ else _count("SLURM_STEP_NUM_TASKS")


def _count(variable: str) -> int:
    return int(text) if (text := os.environ.get(variable, "")).isdecimal() else 0


def granted_hosts() -> list[Host]:
    """Slurm itself is asked. The environment lacks each node's memory and GPUs, and keeps failed nodes."""
    if not (job := job_id()):
        raise InputError(
            "--connect slurm needs an allocation, and SLURM_JOB_ID is not set. "
            "Start dgtp-launch under salloc or sbatch, or use --connect auto."
        )
    if step_tasks() > 1:
        raise InputError(
            f"srun has started dgtp-launch {step_tasks()} times. Leave out srun: it starts its own steps."
        )
    hosts = [
        Host(host=node, name=node, grant=grant, gpus=None if grant.gpu_requests else 0)
        for nodes, grant in read_grants(_scontrol("--details", "show", "job", job), job)
        for node in (_scontrol("show", "hostnames", nodes).split() if re.search(r"[\[,]", nodes) else [nodes])
    ]
    if not hosts:
        raise InputError(
            f"Slurm's job {job} is not running on any node. Start a new one with salloc or sbatch."
        )
    if len(hosts) > MAX_HOSTS:
        raise InputError(f"Slurm's job {job} has more than {MAX_HOSTS} nodes, which is the limit. Use fewer.")
    return hosts


def read_grants(shown: str, job: str) -> list[tuple[str, Grant]]:
    """From what `scontrol --details show job` prints to Slurm's lists of nodes, each with its grant."""
    # The id of an array's last task is also that of the array, so all its tasks may be shown.
    records = re.split(r"^(?=JobId=)", shown, flags=re.MULTILINE)
    own = next((record for record in records if record.startswith(f"JobId={job} ")), "")
    return [
        (
            nodes,
            Grant(
                job=job,
                cpus=_count_ids(cpu_ids),
                memory_bytes=int(mebibytes) << 20 or None,
                gpu_requests=_gpu_requests(resources),
            ),
        )
        for nodes, cpu_ids, mebibytes, resources in _GRANT.findall(own)
        if re.search(r"^ +JobState=(RUNNING|CONFIGURING|RESIZING)\b", own, re.MULTILINE)
    ]


def _count_ids(ranges: str) -> int:
    ends = [[int(end) for end in each.split("-")] for each in ranges.split(",")]
    return sum(each[-1] - each[0] + 1 for each in ends)


def _gpu_requests(resources: str) -> tuple[str, ...]:
    """From `gpu:a100:2(IDX:0,3),nic:1(IDX:0)` to what a step asks for to get those cards: `gpu:a100:2`."""
    named = re.sub(r"\([^)]*\)", "", resources).strip().split(",")
    return tuple(each for each in named if each.partition(":")[0] in _GPU_KINDS and not each.endswith(":0"))


def _scontrol(*arguments: str) -> str:
    otherwise = "or use --connect ssh, which leaves Slurm out"
    if not shutil.which("scontrol") or not shutil.which("srun"):
        raise InputError(
            f"This is a Slurm job, but scontrol or srun is not on the PATH. Add them, {otherwise}."
        )
    try:
        done = subprocess.run(
            ["scontrol", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"Slurm did not answer within {_ANSWER_SECONDS} s. Try again later.") from None
    if done.returncode:
        said = " ".join((done.stderr or done.stdout).split())
        raise RunError(f"Slurm does not describe job {job_id()}: {said}. Start a new job, {otherwise}.")
    return done.stdout
