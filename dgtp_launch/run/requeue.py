"""When Slurm starts a batch script again, the same command goes on with the run that it began."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from dgtp_launch.cluster.slurm.allocation import job_id, restart_count
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import Stored, load, save
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.planning.plan import Plan
from dgtp_launch.spec.progress import Progress

_RECORD = "slurm.json"


class Submission(Stored):
    """The Slurm job that last worked in a run folder."""

    job: str
    restarts: int
    settings: str
    """A digest of the command's settings, which tells the runs of one script apart."""


def _submission(job: Job) -> Submission | None:
    """None outside Slurm."""
    if not (number := job_id()):
        return None
    name = f"{os.environ.get('SLURM_CLUSTER_NAME', '')}/{number}"
    settings = hashlib.sha256(job.to_yaml().encode(errors="backslashreplace")).hexdigest()[:16]
    return Submission(job=name, restarts=restart_count(), settings=settings)


def record_submission(job: Job, folder: RunFolder) -> None:
    if now := _submission(job):
        with suppress(InputError):
            # A resumed job also has what the run chose, so its digest is no longer the command's.
            if (then := load(Submission, folder.path / _RECORD)).job == now.job:
                now.settings = then.settings
        save(now, folder.path / _RECORD)


def requeued_run(job: Job) -> Path | None:
    """The folder that an earlier start of this very Slurm job made for these settings."""
    if not (now := _submission(job)) or not now.restarts:
        return None
    for path in [job.out] if job.out else sorted(Path("runs").glob("*")):
        with suppress(InputError):
            then = load(Submission, path / _RECORD)
            is_earlier_start = then.job == now.job and then.restarts < now.restarts
            if is_earlier_start and (job.out or then.settings == now.settings):
                return path
    return None


def stated_settings(job: Job) -> dict[str, Any]:
    """What the command's flags and job file said, as flags for resuming."""
    return job.model_dump(mode="json", exclude_unset=True, exclude={"out"})


def for_granted_nodes(job: Job, hosts: list[Host], progress: Progress) -> Job:
    """A resumed run does not choose its nodes, so a plan for others is set aside rather than refused."""
    if job.plan and hosts[0].grant and load(Plan, job.plan).hosts != [host.name for host in hosts]:
        progress.note(f"{job.plan} was made for other nodes, so the run plans again.")
        return job.model_copy(update={"plan": None})
    return job
