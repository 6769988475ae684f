"""The commands. Each imports what it needs when it runs, so that `--help` stays quick."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from dgtp_launch.cli import results
from dgtp_launch.cli.options import JOB_FLAGS, Command, job_flags
from dgtp_launch.cli.progress import terminal_progress
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import read_hosts
from dgtp_launch.spec.job import DATA_KEYS, Job, load_job

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
COMMANDS: dict[str, Command] = {}

Config = Annotated[
    Path | None, typer.Option(metavar="JOB.yaml", help="Settings from a file; flags override it.")
]
Resume = Annotated[Path | None, typer.Option(metavar="DIR", help="Continue the run in this folder.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
RunDir = Annotated[Path, typer.Argument(metavar="RUN_DIR")]


def command(function: Command) -> Command:
    COMMANDS[function.__name__] = function
    return app.command()(function)


def _job_with_hosts(config: Path | None, flags: dict[str, Any]) -> Job:
    job = load_job(config, flags)
    if job.hosts is None:
        raise InputError("This command needs a hosts file. Add --hosts FILE.")
    return job


@command
@job_flags(JOB_FLAGS)
def run(config: Config = None, resume: Resume = None, **flags: Any) -> None:
    """Partition, profile, place and train."""
    from dgtp_launch import api

    results.show_summary(api.launch(config=config, resume=resume, progress=terminal_progress(), **flags))


@command
@job_flags(["hosts", "ssh_config"])
def check(
    config: Config = None,
    offline: Annotated[bool, typer.Option("--offline", help="Only read the hosts file.")] = False,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Show what each host has and lacks."""
    from dgtp_launch.cluster.checkup import check_hosts, listed

    job = _job_with_hosts(config, flags)
    hosts = read_hosts(job.hosts)
    rows = [listed(host) for host in hosts] if offline else check_hosts(hosts, job, terminal_progress())
    if as_json:
        print(json.dumps({"hosts": rows}, indent=2))
    else:
        results.show_hosts(rows)
    raise typer.Exit(int(any(row["problems"] for row in rows)))


@command
@job_flags([*DATA_KEYS, "hosts", "data_dir"])
def partition(
    config: Config = None,
    parts: Annotated[int | None, typer.Option(metavar="N", help="Default: one for each host.")] = None,
    **flags: Any,
) -> None:
    """Only partition the graph."""
    from dgtp_launch.run.setup import partition_for

    job = load_job(config, flags)
    made, folder = partition_for(
        job, len(read_hosts(job.hosts)) if parts is None else parts, terminal_progress()
    )
    print(f"Partition: {folder}\nFor DistDGL: {folder / made.dgl_config}")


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


@command
@job_flags(["hosts", "ssh_config"])
def clean(
    config: Config = None,
    staged: Annotated[bool, typer.Option("--staged", help="Remove the staged partitions too.")] = False,
    **flags: Any,
) -> None:
    """Remove what a killed run left on the hosts."""
    from dgtp_launch.cluster.checkup import clean_hosts

    job = _job_with_hosts(config, flags)
    rows = clean_hosts(read_hosts(job.hosts), job, staged)
    for row in rows:
        removed = f"removed {', '.join(row['removed'])}" if row["removed"] else "nothing to remove"
        print("\n".join(row["problems"]) or f"{row['name']}: {removed}")
    raise typer.Exit(int(any(row["problems"] for row in rows)))
