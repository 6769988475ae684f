"""Into how many parts a run's graph is cut, and which host holds each."""

from dgtp_launch.cluster.probing.hosts import ProbedHost
from dgtp_launch.cluster.probing.probe import resources_of
from dgtp_launch.cluster.staging import check_disks, held_files
from dgtp_launch.data.locate import source_of
from dgtp_launch.data.named.catalogue import SHAPES
from dgtp_launch.data.sources.dgl.config import read_dgl_config
from dgtp_launch.planner.parts import parts_needed, place_parts
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.inputs.data import RunData, data_for, parts_of
from dgtp_launch.run.placement.demands import demands_of, part_bytes
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.progress import Progress

# Beside its part: the interpreter's own pages, and buffers.
_STORE_BYTES = 32 << 20
_MOST_CUTS = 3


def stated_parts(job: Job, run: RunFolder | None) -> int | None:
    """None if the hosts are to decide."""
    if job.parts or job.stores == "fixed":
        return job.parts
    if run and (earlier := parts_of(run)):
        return earlier
    source = source_of(job.data)
    return len(read_dgl_config(source.path).parts) if source.kind == "dgl-partition" else None


def partition_for_hosts(
    job: Job, hosts: list[ProbedHost], run: RunFolder | None, progress: Progress
) -> RunData:
    _check_disks(job, hosts)
    stated = stated_parts(job, run)
    data = data_for(job, stated or len(hosts), run, progress)
    if not stated and job.stores == "planned":
        resources = resources_of(hosts)
        # Parts come out uneven, so the first estimate may be too low.
        for _ in range(_MOST_CUTS):
            if _parts_fit(data, resources):
                break
            graph_bytes = part_bytes(data) * data.partition.parts
            try:
                parts = parts_needed(graph_bytes, resources, min(_STORE_BYTES, graph_bytes // 100))
            except InputError:  # a store's own memory is only a guess, which must refuse nothing
                parts = parts_needed(graph_bytes, resources)
            parts = max(parts, data.partition.parts + 1)
            progress.note(f"Not every host can hold an equal part, so the graph is cut into {parts}.")
            data = data_for(job, parts, run, progress)
    data.announce(progress)
    for key in ("target_accuracy", "patience"):
        if getattr(job, key) and not data.partition.split_sizes["valid"]:
            flag = key.replace("_", "-")
            raise InputError(
                f"--{flag} needs validation nodes, and {data.partition.name} has none. Add some."
            )
    return data


def _parts_fit(data: RunData, hosts: list[HostResources]) -> bool:
    largest_bytes = part_bytes(data)
    return sum(host.memory_bytes // largest_bytes for host in hosts) >= data.partition.parts


def _check_disks(job: Job, hosts: list[ProbedHost]) -> None:
    """Before a download, from the published sizes."""
    source = source_of(job.data)
    if source.kind in ("ogb", "dgl-set") and (
        shape := SHAPES.get(source.name.partition("-")[2] or source.name)
    ):
        # Two bytes a feature is the least that any of them stores.
        total_bytes = 2 * shape.feature_values + 4 * shape.nodes + 8 * shape.undirected_edges
        check_disks(hosts, total_bytes, total_bytes // len(hosts) if job.stores == "fixed" else 0)


def choose_store_hosts(setup: Setup, hosts: list[ProbedHost]) -> list[int]:
    partition = setup.partition
    if setup.job.stores == "fixed":
        return [part % len(hosts) for part in range(partition.parts)]
    files = [
        {partition.files[name] for name in partition.own_arrays(part)} for part in range(partition.parts)
    ]
    on_disks = held_files([host.agent for host in hosts], set().union(*files))
    held = [{part for part, its in enumerate(files) if its <= on_disk} for on_disk in on_disks]
    return place_parts([demands_of(setup)["store"].memory_bytes] * partition.parts, setup.hosts, held)
