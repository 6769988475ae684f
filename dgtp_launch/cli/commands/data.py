"""Commands that work on a data set alone."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from dgtp_launch.cli.app import AsJson, Config, command
from dgtp_launch.cli.options import job_flags
from dgtp_launch.cli.progress import terminal_progress
from dgtp_launch.cli.table import print_table
from dgtp_launch.spec.data.dataset import Reading
from dgtp_launch.spec.data.types import GraphTypes, Relation
from dgtp_launch.spec.files.stored import default_data_dir
from dgtp_launch.spec.hosts import read_hosts
from dgtp_launch.spec.job import DATA_KEYS, load_job


@command
@job_flags([*DATA_KEYS, "data_dir", "memory"])
def inspect(
    config: Config = None,
    as_json: AsJson = False,
    save_schema: Annotated[
        Path | None, typer.Option(metavar="FILE.yaml", help="Write what the columns were taken to mean.")
    ] = None,
    **flags: Any,
) -> None:
    """Say what would be read from the data."""
    from dgtp_launch.data.prepare import inspect_dataset

    job = load_job(config, flags)
    schema_file, progress = save_schema and save_schema.expanduser().absolute(), terminal_progress()
    reading = inspect_dataset(
        job.data, job.data_dir or default_data_dir(), progress, schema_file, job.preparation
    )
    if save_schema:
        progress.note(f"The schema is in {save_schema}. Correct any line of it, and give it as --dataset.")
    if as_json:
        print(json.dumps(_as_json(reading), indent=2))
        return
    print("\n".join(reading.text))
    if reading.types and reading.types.has_names:
        _print_types(reading.types)


def _as_json(reading: Reading) -> dict[str, Any]:
    """With the types by name, in place of `types`, which numbers them."""
    means = {"__all__": {"fill"}}
    hidden: dict[str, Any] = {
        "encoding": {"sources": means, "by_type": {"__all__": means}},
        "types": True,
        "table_schema": True,
    }
    types = reading.types or GraphTypes.plain(reading.nodes, reading.edges, reading.feature_width)
    keys = [",".join(types.triple(number)) for number in range(len(types.relations))]
    keys = keys if types.has_names else [""]
    relations = {
        keys[number]: {
            **dict(zip(("source", "name", "destination"), types.triple(number), strict=True)),
            **each.model_dump(include={"edges", "is_added", "fields"}),
            "reverse": None if each.reverse is None else keys[each.reverse],
        }
        for number, each in enumerate(types.relations)
    }
    node_types = {each.name: each.model_dump(include={"nodes", "feature_width"}) for each in types.node_types}
    return reading.model_dump(mode="json", exclude=hidden) | {
        "node_types": node_types,
        "relations": relations,
    }


def _print_types(types: GraphTypes) -> None:
    def shown(name: str) -> str:
        return name if name.isprintable() else ascii(name)

    def reverse(relation: Relation) -> str:
        other = "" if relation.reverse is None else shown(types.relations[relation.reverse].name)
        return f"added to {other}" if relation.is_added else other

    print()
    print_table(
        ["Node type", "Nodes", "Features"],
        [
            [
                shown(each.name),
                f"{each.nodes:,}",
                f"{each.feature_width:,}" if each.feature_width else "none" if types.timeline else "learned",
            ]
            for each in types.node_types
        ],
    )
    print()
    print_table(
        ["Source", "Relation", "Destination", "Edges", "Reverse"],
        [
            [*map(shown, types.triple(number)), f"{each.edges:,}", reverse(each)]
            for number, each in enumerate(types.relations)
        ],
    )


@command
@job_flags([*DATA_KEYS, "hosts", "data_dir", "memory", "partitioner", "dgl_copy"])
def partition(
    config: Config = None,
    parts: Annotated[int | None, typer.Option(metavar="N", help="Default: one for each host.")] = None,
    **flags: Any,
) -> None:
    """Only partition the graph."""
    from dgtp_launch.cluster.roster import hosts_of
    from dgtp_launch.data.prepare import prepare_partition
    from dgtp_launch.data.upkeep.records import record_asked
    from dgtp_launch.run.inputs.data import RunData, data_dir_of

    job, progress = load_job(config, flags | {"parts": parts}), terminal_progress()
    how = job.preparation.model_copy(update={"dgl_copy": "if-possible"} if job.dgl_copy is None else {})
    parts = job.parts or len(read_hosts(job.hosts) if job.hosts else hosts_of(job, progress))
    made, folder = prepare_partition(job.data, parts, data_dir_of(job), progress, how)
    RunData(made, folder).announce(progress)
    record_asked(folder)
    print(f"Partition: {folder}")
    if made.dgl_config:
        print(f"For DistDGL: {folder / made.dgl_config}")
