"""The command that puts dgtp-launch on the hosts."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dgtp_launch.cli.app import Config, command, job_with_hosts
from dgtp_launch.cli.options import job_flags
from dgtp_launch.cli.progress import terminal_progress
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import read_hosts

Wheels = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Install from these wheels, with no internet.")
]
Download = Annotated[Path | None, typer.Option(metavar="DIR", help="Only fill a folder for --wheels.")]
Python = Annotated[str | None, typer.Option(metavar="PATH", help="The hosts' Python, 3.10 to 3.14.")]
CpuIndex = Annotated[
    str,
    typer.Option(
        metavar="URL|off", envvar="DGTP_TORCH_CPU_INDEX", help="Where hosts without a GPU look for torch."
    ),
]


@command
@job_flags(["hosts", "ssh_config"])
def install(
    config: Config = None,
    wheels: Wheels = None,
    download: Download = None,
    python: Python = None,
    torch_cpu_index: CpuIndex = "https://download.pytorch.org/whl/cpu",
    **flags: Any,
) -> None:
    """Install this dgtp-launch on the hosts, without root."""
    from dgtp_launch.cluster.install.bundle import download_wheels
    from dgtp_launch.cluster.install.installer import install_on_hosts
    from dgtp_launch.cluster.install.package import own_package

    if download:
        if flags["hosts"] or config:
            raise InputError("--download visits no host. Run it alone, then install with --wheels.")
        with terminal_progress().bar("Collecting the wheels"):
            remarks = download_wheels(own_package(), download)
        print(f"The wheels are in {download}.", *remarks)
        return
    job = job_with_hosts(config, flags)
    outcomes = install_on_hosts(
        own_package(),
        read_hosts(job.hosts),
        terminal_progress(),
        ssh_config=job.ssh_config,
        wheels=wheels,
        python=python,
        cpu_index=None if torch_cpu_index == "off" else torch_cpu_index,
    )
    for outcome in outcomes:
        print(outcome.text, file=sys.stdout if outcome.installed else sys.stderr, flush=True)
    raise typer.Exit(int(not all(outcome.installed for outcome in outcomes)))
