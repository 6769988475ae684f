"""`check` and `clean`: visits to the hosts that train nothing."""

from typing import Any

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.connection import AgentConnection
from dgtp_launch.cluster.probe import ProbedHost, connect_hosts, count_gpus, probe_host, resources_of
from dgtp_launch.spec.control.requests import (
    AskTcRights,
    Clean,
)
from dgtp_launch.spec.errors import LaunchError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress

Row = dict[str, Any]
_LOW_DISK_BYTES = 1 << 30


def listed(host: Host) -> Row:
    """What the hosts file says."""
    return {
        **host.model_dump(include={"host", "name", "user", "port", "python", "addr", "iface"}),
        **host.model_dump(include={"cpus", "gpus", "slots"}),
        "memory_bytes": host.mem,
        "in_bytes_per_second": host.stated_in_bytes_per_second,
        "out_bytes_per_second": host.stated_out_bytes_per_second,
        "problems": [],
        "notes": [],
    }


def _found(host: ProbedHost, row: Row) -> None:
    row.update(
        python=host.facts.python,
        python_version=host.facts.python_version,
        versions=host.facts.versions,
        addr=host.address,
        iface=host.interface,
        gpus=host.gpus,
        in_bytes_per_second=host.in_bytes_per_second,
        out_bytes_per_second=host.out_bytes_per_second,
        disk_free_bytes=host.facts.disk_free_bytes,
    )
    rights = host.agent.call(AskTcRights(interface=host.interface, address=host.address)).result()
    row["tc"] = rights.allowed
    if not rights.allowed:
        row["notes"].append(f"{row['name']} would use pacing. {rights.reason}")
    if host.facts.disk_free_bytes < _LOW_DISK_BYTES:
        row["notes"].append(f"{row['name']} is low on disk. Free some, or set DGTP_DATA_DIR there.")


def check_hosts(hosts: list[Host], job: Job, progress: Progress) -> list[Row]:
    """One row a host. A host's problem does not hide the others'."""
    rows = {host.name: listed(host) for host in hosts}
    answering: list[ProbedHost] = []
    with Cluster(hosts, job) as cluster:
        with progress.bar(f"Starting agents on {len(hosts)} hosts"):
            for agent in cluster.agents:
                try:
                    probed = probe_host(agent)
                    count_gpus(probed)
                    answering.append(probed)
                except LaunchError as error:
                    rows[agent.host.name]["problems"].append(str(error))
                rows[agent.host.name]["ssh"] = agent.logged_in
        if answering:
            try:
                connect_hosts(answering, progress)
            except LaunchError as error:
                rows[answering[0].agent.host.name]["problems"].append(str(error))
        for host, resources in zip(answering, resources_of(answering), strict=True):
            rows[resources.name].update(cpus=resources.cpus, memory_bytes=resources.memory_bytes)
            _found(host, rows[resources.name])
    return list(rows.values())


def _clean(agent: AgentConnection, staged: bool) -> Row:
    try:
        removed = agent.call(Clean(everything=staged)).result().removed
    except LaunchError as error:
        return {"name": agent.host.name, "removed": [], "problems": [str(error)]}
    return {"name": agent.host.name, "removed": removed, "problems": []}


def clean_hosts(hosts: list[Host], job: Job, staged: bool) -> list[Row]:
    with Cluster(hosts, job) as cluster:
        return [_clean(agent, staged) for agent in cluster.agents]
