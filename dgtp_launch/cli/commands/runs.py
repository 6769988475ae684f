"""Commands that make a run, or work on one."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dgtp_launch.cli import results
from dgtp_launch.cli.app import AsJson, Config, Resume, RunDir, command
from dgtp_launch.cli.options import JOB_FLAGS, job_flags
from dgtp_launch.cli.progress import terminal_progress
from dgtp_launch.spec.job import PREDICTION_KEYS


@command
@job_flags(JOB_FLAGS)
def run(config: Config = None, resume: Resume = None, **flags: Any) -> None:
    """Partition, profile, place and train."""
    from dgtp_launch import api

    results.show_summary(api.launch(config=config, resume=resume, progress=terminal_progress(), **flags))


@command
@job_flags([key for key in JOB_FLAGS if key != "plan"])
def profile(config: Config = None, **flags: Any) -> None:
    """Only run the profiled iterations."""
    from dgtp_launch import api

    results.show_summary(api.launch(config=config, profile_only=True, progress=terminal_progress(), **flags))


@command
@job_flags(["placement", "search", "search_seconds", "mu", "beta", "shaping", "priority", "cache", "seed"])
def plan(
    run_dir: RunDir,
    out: Annotated[
        Path | None, typer.Option(metavar="PLAN.json", help="Default: in RUN_DIR, if it has none.")
    ] = None,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Plan from a run's profile, and explain the plan."""
    from dgtp_launch import api

    usual = (run_dir.parent if run_dir.is_file() else run_dir) / "plan.json"
    out = out or (None if usual.exists() else usual)
    made = api.plan(run_dir, out=out, progress=terminal_progress(), **flags)
    if as_json:
        print(made.model_dump_json(indent=2))
    else:
        results.show_plan(made, out)


@command
@job_flags(PREDICTION_KEYS)
def predict(
    run_dir: RunDir,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .npz, .csv or .parquet.")],
    embeddings: Annotated[bool, typer.Option("--embeddings", help="Add each node's embedding.")] = False,
    pairs: Annotated[Path | None, typer.Option(metavar="FILE", help="Score these pairs of nodes.")] = None,
    top: Annotated[int | None, typer.Option(metavar="K", help="Find each node's K best new links.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="With --top: compare every pair.")] = False,
    **flags: Any,
) -> None:
    """Predict for every node with a run's model."""
    from dgtp_launch import api

    wishes: dict[str, Any] = {"embeddings": embeddings, "pairs": pairs, "top": top, "exact": exact}
    api.predict(run_dir, out=out, progress=terminal_progress(), **wishes, **flags)
    print(out)


@command
def simulate(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO.yaml")], as_json: AsJson = False
) -> None:
    """Simulate a cluster that you don't have."""
    from dgtp_launch import api

    comparison = api.simulate(scenario, progress=terminal_progress())
    if as_json:
        print(comparison.model_dump_json(indent=2))
    else:
        results.show_comparison(comparison)


@command
def report(run_dir: RunDir) -> None:
    """Write a run's report.html again."""
    from dgtp_launch.report.folder import RunFolder
    from dgtp_launch.report.page import write_report

    folder = RunFolder.existing(run_dir)
    write_report(folder)
    print(f"{folder}/report.html")
