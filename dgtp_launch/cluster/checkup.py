"""`check` and `clean`: visits to the hosts that train nothing."""

from typing import Any

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.connection import AgentConnection
from dgtp_launch.cluster.probing.gpus import choose_gpus
from dgtp_launch.cluster.probing.hosts import ProbedHost, leave_loopback
from dgtp_launch.cluster.probing.links import connect_hosts, connection_problems
from dgtp_launch.cluster.probing.probe import compare_versions, probe_host, resources_of
from dgtp_launch.spec.control.requests import AskTcRights, Clean
from dgtp_launch.spec.errors import LaunchError
from dgtp_launch.spec.hosts import MORE_DISK, Host
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress

Row = dict[str, Any]
_LOW_DISK_BYTES = 1 << 30


def listed(host: Host) -> Row:
    """What the hosts file says, or Slurm."""
    return {
        **host.model_dump(include={"host", "name", "user", "port", "python", "addr", "iface"}),
        **host.model_dump(include={"gpus", "gpu_ids", "slots", "data_dir"}),
        "cpus": host.cpus or (host.grant and host.grant.cpus),
        "memory_bytes": host.mem or (host.grant and host.grant.memory_bytes),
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
        gpus=len(host.gpu_ids),
        latency_seconds=host.latency_seconds or None,
        in_bytes_per_second=host.in_bytes_per_second,
        out_bytes_per_second=host.out_bytes_per_second,
        staged_folder=host.facts.staged_folder,
        disk_free_bytes=host.facts.disk_free_bytes,
    )
    rights = host.agent.call(AskTcRights(interface=host.interface, address=host.address)).result()
    row["tc"] = rights.allowed
    if not rights.allowed:
        row["notes"].append(f"{row['name']} would use pacing. {rights.reason}")
    if host.facts.disk_free_bytes < _LOW_DISK_BYTES:
        row["notes"].append(f"{row['name']} is low on disk for {host.facts.staged_folder}. {MORE_DISK}")
    if host.gpu_note:
        row["notes"].append(f"GPUs on {row['name']}: {host.gpu_note}")


def _connect(hosts: list[ProbedHost], progress: Progress) -> dict[str, str]:
    """Problems, by host name."""
    try:
        leave_loopback(hosts)
        if not (problems := connection_problems(hosts)):
            connect_hosts(hosts, hosts, progress)
    except LaunchError as error:
        return {hosts[0].name: str(error)}
    return problems


def check_hosts(hosts: list[Host], job: Job, progress: Progress) -> list[Row]:
    """One row a host. A host's problem does not hide the others'."""
    rows = {host.name: listed(host) for host in hosts}
    answering: list[ProbedHost] = []
    with Cluster(hosts, job) as cluster:
        with progress.bar(f"Starting agents on {len(hosts)} hosts"):
            for agent in cluster.agents:
                try:
                    probed = probe_host(agent)
                    notes = compare_versions([*answering, probed])
                    rows[probed.name]["notes"] += [] if answering else notes
                    taken = frozenset(uuid for each in answering for uuid in each.gpu_choice.cards.values())
                    (probed.gpu_choice,) = choose_gpus([agent], "auto", taken)
                    answering.append(probed)
                except LaunchError as error:
                    rows[agent.host.name]["problems"].append(str(error))
                rows[agent.host.name]["srun" if agent.host.grant else "ssh"] = agent.logged_in
        if answering:
            for name, problem in _connect(answering, progress).items():
                rows[name]["problems"].append(problem)
        for host, resources in zip(answering, resources_of(answering), strict=True):
            rows[resources.name].update(cpus=resources.cpus, memory_bytes=resources.memory_bytes)
            try:
                _found(host, rows[host.name])
            except LaunchError as error:
                rows[host.name]["problems"].append(str(error))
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
