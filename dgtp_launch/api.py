"""The public Python API. The command line is built on these functions."""

import time
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgtp_launch.launch import run_job
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.inputs.flags import job_to_resume
from dgtp_launch.run.placement.offline import plan_again
from dgtp_launch.run.prediction.predict import predict as predict_with
from dgtp_launch.run.prediction.wishes import Wishes
from dgtp_launch.run.requeue import requeued_run, stated_settings
from dgtp_launch.spec.errors import InputError, Interrupted, LaunchError, RunError
from dgtp_launch.spec.files.yamlfile import load_yaml
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.planning.plan import Plan
from dgtp_launch.spec.planning.scenario import Scenario
from dgtp_launch.spec.progress import Bar, Progress

if TYPE_CHECKING:
    from dgtp_launch.planner.scenarios import Comparison

__all__ = [
    "Bar",
    "InputError",
    "Interrupted",
    "LaunchError",
    "Progress",
    "RunError",
    "launch",
    "plan",
    "predict",
    "simulate",
]

FilePath = str | PathLike[str]


def launch(
    *,
    config: FilePath | None = None,
    resume: FilePath | None = None,
    profile_only: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Summary:
    """Run a job. `settings` are keys of the job file, and override those in `config`."""
    started, progress = time.time(), progress or Progress()
    if resume is None:
        job = load_job(Path(config) if config else None, settings)
        if (resume := requeued_run(job)) is None:
            return run_job(job, None, progress, started, profile_only)
        progress.note(f"Slurm has requeued this job, so the run in {resume} goes on.")
        settings = stated_settings(job)
    elif config:
        raise InputError("--resume uses the run's own config.yaml. Leave out --config, and use flags.")
    folder = RunFolder.existing(Path(resume))
    folder.lock()
    try:
        return run_job(job_to_resume(folder, settings), folder, progress, started, profile_only)
    finally:
        folder.unlock()


def plan(
    run: FilePath, *, out: FilePath | None = None, progress: Progress | None = None, **settings: Any
) -> Plan:
    """Plan from a run folder's profile, without the hosts. The plan is saved only if `out` is given."""
    return plan_again(Path(run), settings, Path(out) if out else None, progress or Progress())


def predict(
    run: FilePath,
    *,
    out: FilePath,
    embeddings: bool = False,
    pairs: FilePath | None = None,
    top: int | None = None,
    exact: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Path:
    """Write a finished run's predictions to `out`. `settings` may name other hosts or data.

    On a large graph `top` is approximate, unless `exact` is set.
    """
    wishes = Wishes(
        Path(out).absolute(), embeddings, None if pairs is None else Path(pairs), top, exact=exact
    )
    predict_with(Path(run), wishes, settings, progress or Progress())
    return wishes.out


def simulate(scenario: FilePath, *, progress: Progress | None = None) -> "Comparison":
    """Simulate a scenario file under DGTP and the paper's baselines."""
    loaded = load_yaml(Path(scenario), "scenario", Scenario)
    from dgtp_launch.planner.scenarios import simulate_scenario  # loading numba takes a second

    return simulate_scenario(loaded, progress or Progress())
