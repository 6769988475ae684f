"""What can be refused before any host is contacted."""

from collections.abc import Mapping
from typing import Any

from dgtp_launch.data.prepare import check_dataset
from dgtp_launch.learning.objectives import OBJECTIVES
from dgtp_launch.report.folder import RunFolder, check_unused
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load
from dgtp_launch.spec.job import Job, flag_name, load_job
from dgtp_launch.spec.planning.plan import Plan

_FIXED_BY_CHECKPOINT = (
    *("hidden", "model", "model_arg", "embed", "embedding_width", "degrees"),
    *("task", "target", "optimizer", "metric", "out"),
    *("edge_label", "edge_features", "past_labels"),
)


def check_inputs(job: Job) -> None:
    OBJECTIVES[job.task].check(job)
    check_dataset(job.data)
    if job.out:
        check_unused(job.out)
    if job.plan:
        load(Plan, job.plan)


def saved_job(folder: RunFolder, flags: Mapping[str, Any]) -> Job:
    """A run's settings, overridden by flags. `--connect slurm` replaces hosts that it reached by SSH."""
    before, job = load_job(folder.config, {}), load_job(folder.config, flags)
    if flags.get("hosts") is None and job.connect == "slurm" != before.connect:
        return job.model_copy(update={"hosts": None})
    return job


def job_to_resume(folder: RunFolder, flags: Mapping[str, Any]) -> Job:
    before, job = load_job(folder.config, {}), saved_job(folder, flags)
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
