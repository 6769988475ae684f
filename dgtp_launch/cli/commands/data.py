"""Commands that work on a data set alone."""

from typing import Annotated, Any

import typer

from dgtp_launch.cli.app import AsJson, Config, command
from dgtp_launch.cli.options import job_flags
from dgtp_launch.cli.progress import terminal_progress
from dgtp_launch.spec.files.stored import default_data_dir
from dgtp_launch.spec.hosts import read_hosts
from dgtp_launch.spec.job import DATA_KEYS, load_job


@command
@job_flags([*DATA_KEYS, "data_dir"])
def inspect(config: Config = None, as_json: AsJson = False, **flags: Any) -> None:
    """Say what would be read from the data."""
    from dgtp_launch.data.prepare import inspect_dataset

    job = load_job(config, flags)
    reading = inspect_dataset(job.data, job.data_dir or default_data_dir(), terminal_progress())
    if as_json:
        means = {"encoding": {"sources": {"__all__": {"fill"}}}}
        print(reading.model_dump_json(indent=2, exclude=means))
    else:
        print("\n".join(reading.lines))


@command
@job_flags([*DATA_KEYS, "hosts", "data_dir"])
def partition(
    config: Config = None,
    parts: Annotated[int | None, typer.Option(metavar="N", help="Default: one for each host.")] = None,
    **flags: Any,
) -> None:
    """Only partition the graph."""
    from dgtp_launch.run.inputs.data import data_for

    job, progress = load_job(config, flags | {"parts": parts}), terminal_progress()
    data = data_for(job, job.parts or len(read_hosts(job.hosts)), None, progress)
    data.announce(progress)
    made, folder = data.partition, data.folder
    print(f"Partition: {folder}")
    if made.dgl_config:
        print(f"For DistDGL: {folder / made.dgl_config}")
