"""Planning from a saved profile, away from the hosts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.placement.placer import Placer
from dgtp_launch.run.setup import Setup, partition_for, read_model_source
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load, save
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.plan import Plan
from dgtp_launch.spec.profile import Profile
from dgtp_launch.spec.progress import Progress


def plan_again(run: Path, flags: Mapping[str, Any], out: Path | None, progress: Progress) -> Plan:
    folder = RunFolder.existing(run.parent if run.is_file() else run)
    job, profile = load_job(folder.config, flags), load(Profile, folder.profile)
    partition, partition_folder = partition_for(job, len(profile.hosts), progress)
    setup = Setup(job, read_model_source(job, folder), partition, partition_folder, profile.hosts, progress)
    if (profile.partition, profile.job, profile.shape) != (partition.digest, setup.job_digest, setup.shape):
        raise InputError(f"{folder.profile} is of another partition or job. Run `dgtp-launch profile` again.")
    used = list(load(Summary, folder.summary).shaping.values())
    plan = Placer(setup, used if job.shaping == "auto" else [job.shaping] * len(used)).plan(profile)
    if out:
        try:
            save(plan, out)
        except OSError as error:
            raise InputError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    return plan
