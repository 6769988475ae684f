"""Planning from a saved profile, away from the hosts."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.inputs.data import data_for
from dgtp_launch.run.inputs.model_code import read_model_code
from dgtp_launch.run.placement.placer import Placer
from dgtp_launch.run.placement.profile import describes
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load, save
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.planning.plan import Plan
from dgtp_launch.spec.planning.profile import Profile
from dgtp_launch.spec.progress import Progress


def plan_again(run: Path, flags: Mapping[str, Any], out: Path | None, progress: Progress) -> Plan:
    folder = RunFolder.existing(run.parent if run.is_file() else run)
    job, profile = load_job(folder.config, flags), load(Profile, folder.profile)
    store_hosts = [profile.placement[store.name] for store in profile.shape.tasks("store")]
    data = data_for(job, len(store_hosts), folder, progress)
    setup = Setup(
        job, read_model_code(job, folder), data, progress, hosts=profile.hosts, store_hosts=store_hosts
    )
    if not describes(profile, setup := replace(setup, most_workers=profile.shape.workers)):
        raise InputError(f"{folder.profile} is of another partition or job. Run `dgtp-launch profile` again.")
    used = load(Summary, folder.summary).shaping
    modes = [used.get(name, "tc") if job.shaping == "auto" else job.shaping for name in setup.host_names]
    plan = Placer(setup, modes).plan(profile)
    if out:
        try:
            save(plan, out)
        except OSError as error:
            raise InputError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    return plan
