"""The public Python API. The command line is built on these functions."""

import time
from contextlib import AbstractContextManager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgtp_launch.data import frames
from dgtp_launch.launch import run_job
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.notebook import usual_progress
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.inputs.flags import job_to_resume
from dgtp_launch.run.placement.offline import plan_again
from dgtp_launch.run.prediction.predict import predict as predict_with
from dgtp_launch.run.prediction.wishes import Wishes
from dgtp_launch.run.requeue import requeued_run, stated_settings
from dgtp_launch.serving.model import LoadedModel
from dgtp_launch.spec.errors import InputError, Interrupted, LaunchError, RunError
from dgtp_launch.spec.files.stored import default_data_dir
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
    "LoadedModel",
    "Progress",
    "RunError",
    "launch",
    "load",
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
    """Run a job. `settings` are keys of the job file, and override those in `config`.

    `nodes`, `edges` and `examples` may be frames, the first two also dicts of them by type. `dataset` may be
    PyG's `Data` or `HeteroData`, or a `DGLGraph`. The run's folder then keeps a copy.
    """
    started, progress = time.time(), progress or usual_progress()
    with _with_paths(settings) as (settings, kept):
        if resume is None:
            job = load_job(Path(config) if config else None, settings)
            if (resume := requeued_run(job)) is None:
                return run_job(job, None, progress, started, profile_only, kept)
            progress.note(f"Slurm has requeued this job, so the run in {resume} goes on.")
            settings = stated_settings(job)
        elif config:
            raise InputError("--resume uses the run's own config.yaml. Leave out --config, and use flags.")
        folder = RunFolder.existing(Path(resume))
        folder.lock()
        try:
            return run_job(job_to_resume(folder, settings), folder, progress, started, profile_only, kept)
        finally:
            folder.unlock()


def load(run: FilePath, *, data_dir: FilePath | None = None, progress: Progress | None = None) -> LoadedModel:
    """Open a finished or exported run's model in this process, with no hosts and no children."""
    return LoadedModel(Path(run), Path(data_dir) if data_dir else None, progress or Progress())


def _with_paths(settings: dict[str, Any]) -> AbstractContextManager[tuple[dict[str, Any], Path | None]]:
    return frames.stored(settings, Path(settings.get("data_dir") or default_data_dir()))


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
    pairs: Any = None,
    top: int | None = None,
    exact: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Path:
    """Write a finished run's predictions to `out`. `settings` may name other hosts or data.

    `pairs` and the data may be paths or frames, as for `launch`.

    On a large graph `top` is approximate, unless `exact` is set.
    """
    with _with_paths(settings | {"pairs": pairs}) as (settings, _):
        listed = settings.pop("pairs")
        wishes = Wishes(
            Path(out).absolute(), embeddings, None if listed is None else Path(listed), top, exact=exact
        )
        predict_with(Path(run), wishes, settings, progress or usual_progress())
    return wishes.out


def simulate(scenario: FilePath, *, progress: Progress | None = None) -> "Comparison":
    """Simulate a scenario file under DGTP and the paper's baselines."""
    loaded = load_yaml(Path(scenario), "scenario", Scenario)
    from dgtp_launch.planner.scenarios import simulate_scenario  # loading numba takes a second

    return simulate_scenario(loaded, progress or Progress())
