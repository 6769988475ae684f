"""Commands that visit the hosts and train nothing."""

import json
from typing import Annotated, Any

import typer

from dgtp_launch.cli.app import AsJson, Config, command, job_with_hosts
from dgtp_launch.cli.host_table import show_hosts
from dgtp_launch.cli.options import job_flags
from dgtp_launch.cli.progress import terminal_progress
from dgtp_launch.spec.hosts import read_hosts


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

    job = job_with_hosts(config, flags)
    hosts = read_hosts(job.hosts)
    rows = [listed(host) for host in hosts] if offline else check_hosts(hosts, job, terminal_progress())
    if as_json:
        print(json.dumps({"hosts": rows}, indent=2))
    else:
        show_hosts(rows)
    raise typer.Exit(int(any(row["problems"] for row in rows)))


@command
@job_flags(["hosts", "ssh_config"])
def clean(
    config: Config = None,
    staged: Annotated[bool, typer.Option("--staged", help="Remove the staged partitions too.")] = False,
    **flags: Any,
) -> None:
    """Remove what a killed run left on the hosts."""
    from dgtp_launch.cluster.checkup import clean_hosts

    job = job_with_hosts(config, flags)
    rows = clean_hosts(read_hosts(job.hosts), job, staged)
    for row in rows:
        removed = f"removed {', '.join(row['removed'])}" if row["removed"] else "nothing to remove"
        print("\n".join(row["problems"]) or f"{row['name']}: {removed}")
    raise typer.Exit(int(any(row["problems"] for row in rows)))
