"""What a run is made of before any task starts: its job, model, graph and shape."""

import ast
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dgtp_launch.data.prepare import check_dataset, prepare_partition
from dgtp_launch.report.folder import RunFolder, check_unused
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import default_data_dir, load
from dgtp_launch.spec.files.text import read_text
from dgtp_launch.spec.job import Job, flag_name, load_job
from dgtp_launch.spec.leg import schedule_for
from dgtp_launch.spec.limits import MAX_TASKS
from dgtp_launch.spec.partition import Partition
from dgtp_launch.spec.plan import Plan
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.resources import HostResources
from dgtp_launch.spec.schedule import Schedule
from dgtp_launch.spec.shape import ROLES, JobShape

_FIXED_BY_CHECKPOINT = ("hidden", "model", "out")


@dataclass
class Clock:
    """The run's own time. It carries on from a checkpoint, without the gap before a resume."""

    origin: float

    def seconds(self, at: float | None = None) -> float:
        return (time.time() if at is None else at) - self.origin


@dataclass
class Setup:
    job: Job
    model_source: str | None
    partition: Partition
    partition_folder: Path
    hosts: list[HostResources]
    progress: Progress

    @cached_property
    def shape(self) -> JobShape:
        return shape_of(self.job, self.hosts)

    @cached_property
    def schedule(self) -> Schedule:
        return schedule_for(self.job, self.partition, self.shape.workers)

    @property
    def job_digest(self) -> str:
        return self.job.digest(self.model_source)

    @property
    def host_names(self) -> list[str]:
        return [host.name for host in self.hosts]


def shape_of(job: Job, hosts: list[HostResources]) -> JobShape:
    def room(host: HostResources, wanted: int) -> int:
        return wanted if host.slots is None else min(wanted, host.slots)

    usual = sum(room(host, host.gpus) for host in hosts) or sum(room(host, 1) for host in hosts) or 1
    shape = JobShape(len(hosts), job.workers or usual, job.samplers_per_worker, job.parameter_servers)
    if (tasks := sum(map(shape.count, ROLES))) > MAX_TASKS:
        raise InputError(f"This job has {tasks:,} tasks; the limit is {MAX_TASKS:,}. Lower --workers.")
    return shape


def check_inputs(job: Job) -> None:
    """What can be refused before any host is contacted."""
    check_dataset(job.data)
    if job.out:
        check_unused(job.out)
    if job.plan:
        load(Plan, job.plan)


def partition_for(job: Job, parts: int, progress: Progress) -> tuple[Partition, Path]:
    data_dir = job.data_dir or default_data_dir()
    partition, folder = prepare_partition(job.data, parts, data_dir, progress)
    if job.target_accuracy and not partition.split_sizes["valid"]:
        raise InputError(
            f"--target-accuracy needs validation nodes, and {partition.name} has none. Add some."
        )
    origin = "generated data, " if partition.generated else ""
    progress.note(
        f"{partition.name}: {origin}{partition.nodes:,} nodes, {partition.edges:,} edges, {parts} parts"
    )
    return partition, folder


def read_model_source(job: Job, resumed: RunFolder | None) -> str | None:
    """A resumed run uses its own copy, whatever has become of the original."""
    if not job.model:
        return None
    path = resumed.model_source if resumed else Path(job.model.rpartition(":")[0])
    source = read_text(path, "model file")
    try:
        ast.parse(source)
    except (SyntaxError, ValueError) as error:
        where = f"{path}, line {error.lineno}" if isinstance(error, SyntaxError) else path
        raise InputError(f"{where}: this is not valid Python ({error.args[0]}). Correct it.") from None
    return source


def job_to_resume(folder: RunFolder, flags: Mapping[str, Any]) -> Job:
    before, job = load_job(folder.config, {}), load_job(folder.config, flags)
    changed = [key for key in _FIXED_BY_CHECKPOINT if getattr(job, key) != getattr(before, key)]
    if len(job.fanout) != len(before.fanout):
        changed.append("fanout")
    if changed:
        raise InputError(
            f"{flag_name(changed[0])} cannot change in a resumed run. Leave it out, or start anew."
        )
    if job.hosts != before.hosts and not flags.get("plan"):
        return job.model_copy(update={"plan": None})
    return job
