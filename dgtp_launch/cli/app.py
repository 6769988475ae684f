"""The application that commands join, and the options that several of them share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dgtp_launch.cli.options import Command
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job, load_job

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


def job_with_hosts(config: Path | None, flags: dict[str, Any]) -> Job:
    job = load_job(config, flags)
    if job.hosts is None:
        raise InputError("This command needs a hosts file. Add --hosts FILE.")
    return job
