"""Commands that look after the hosts and the data folder, and train nothing."""

import json
from typing import Annotated, Any

import typer

from dgtp_launch.cli.app import AsJson, Config, command
from dgtp_launch.cli.host_table import show_hosts
from dgtp_launch.cli.options import job_flags
from dgtp_launch.cli.progress import terminal_progress
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import default_data_dir
from dgtp_launch.spec.job import Job, load_job


@command
@job_flags(["hosts", "ssh_config", "connect"])
def check(
    config: Config = None,
    offline: Annotated[bool, typer.Option("--offline", help="Only read the hosts file.")] = False,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Show what each host has and lacks."""
    from dgtp_launch.cluster.checkup import check_hosts, listed
    from dgtp_launch.cluster.roster import hosts_of, uses_slurm

    job = load_job(config, flags)
    if not job.hosts and not uses_slurm(job):
        raise InputError("This command needs a hosts file. Add --hosts FILE, or under Slurm --connect slurm.")
    hosts = hosts_of(job, terminal_progress())
    rows = [listed(host) for host in hosts] if offline else check_hosts(hosts, job, terminal_progress())
    if as_json:
        print(json.dumps({"hosts": rows}, indent=2))
    else:
        show_hosts(rows)
    raise typer.Exit(int(any(row["problems"] for row in rows)))


@command
@job_flags(["hosts", "ssh_config", "connect", "data_dir"])
def clean(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME", help="Of the data folder, remove only these.")
    ] = None,
    config: Config = None,
    staged: Annotated[bool, typer.Option("--staged", help="Remove the staged partitions too.")] = False,
    everything: Annotated[
        bool, typer.Option("--all", help="Remove downloads, and partitions that wait for a run, too.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the data folder.")] = False,
    **flags: Any,
) -> None:
    """Remove old data, and what a killed run left on the hosts."""
    from dgtp_launch.cli.data_table import show_cleaned
    from dgtp_launch.data.upkeep.cleaning import clean_data

    job = load_job(config, flags)
    # Without a hosts file this machine is the host, and all that it keeps are staged files.
    is_done = dry_run or not (job.hosts or staged or job.connect == "slurm") or _clean_hosts(job, staged)
    data_dir = job.data_dir or default_data_dir()
    outcomes = clean_data(data_dir, names or (), everything, dry_run)
    show_cleaned(data_dir, outcomes, dry_run)
    has_failed = any(each.problem or (names and not each.is_removed) for each in outcomes)
    raise typer.Exit(int(has_failed or not is_done))


def _clean_hosts(job: Job, staged: bool) -> bool:
    """Whether every host could be cleaned."""
    from dgtp_launch.cluster.checkup import clean_hosts
    from dgtp_launch.cluster.roster import hosts_of

    rows = clean_hosts(hosts_of(job, terminal_progress()), job, staged)
    for row in rows:
        removed = f"removed {', '.join(row['removed'])}" if row["removed"] else "nothing to remove"
        print("\n".join(row["problems"]) or f"{row['name']}: {removed}")
    return not any(row["problems"] for row in rows)
