"""The JSON file that describes a partition in DGL's format."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.text import read_text

TO_HOMOGENEOUS = 'dgl.to_homogeneous(graph, ndata=["feat", "label", "train_mask", "val_mask", "test_mask"])'


@dataclass(frozen=True)
class PartFiles:
    graph: Path
    node_data: Path
    original_ids: Path | None
    """DGL's distributed partitioning tools write this on request."""


@dataclass(frozen=True)
class DglConfig:
    path: Path
    boundaries: list[int]
    edges: int
    parts: list[PartFiles]

    def files(self) -> list[Path]:
        listed = [(part.graph, part.node_data, part.original_ids) for part in self.parts]
        return [self.path, *(file for files in listed for file in files if file)]


def read_dgl_config(path: Path) -> DglConfig:
    try:
        return _parse(json.loads(read_text(path, "partition JSON")), path)
    except KeyError as error:
        problem = f"it has no key {error}"
    except (ValueError, TypeError, AttributeError, IndexError, RecursionError, OverflowError) as error:
        problem = str(error)
    raise InputError(
        f"{path} is damaged, or is not a DGL partition: {problem}. "
        "Pass the JSON file that dgl.distributed.partition_graph wrote."
    )


def _parse(values: dict[str, Any], path: Path) -> DglConfig:
    count = values["num_parts"]
    for key, noun in (("ntypes", "node"), ("etypes", "edge")):
        if len(types := values.get(key, ())) > 1:
            raise InputError(
                f"{path} is heterogeneous: it has the {noun} types {', '.join(list(types)[:8])}. Only graphs "
                "with one type of node and edge can be trained. Partition this instead, with the names of "
                f"your own node data, which every node type must have: {TO_HOMOGENEOUS}"
            )
    ranges = values["node_map"]
    if isinstance(ranges, dict):
        (ranges,) = ranges.values()
    if not isinstance(ranges, list):
        raise ValueError("its node_map does not give each part a range of nodes")
    # Older versions list only where each range ends.
    boundaries = [0, *(int(entry[1] if isinstance(entry, list) else entry) for entry in ranges)]
    if boundaries != sorted(set(boundaries)) or (len(ranges), boundaries[-1]) != (count, values["num_nodes"]):
        raise ValueError("its node_map does not agree with num_parts and num_nodes")
    parts = [_part_files(values[f"part-{number}"], path) for number in range(count)]
    return DglConfig(path, boundaries, int(values["num_edges"]), parts)


def _part_files(entry: dict[str, str], config: Path) -> PartFiles:
    if "part_graph" not in entry and "part_graph_graphbolt" in entry:
        raise InputError(
            f"{config} is in GraphBolt's format, and loading that could run code. "
            "Partition the graph again without use_graphbolt."
        )
    graph, node_data = (_locate(Path(entry[key]), config) for key in ("part_graph", "node_feats"))
    original_ids = graph.with_name("orig_nids.dgl")
    return PartFiles(graph, node_data, original_ids if original_ids.is_file() else None)


def _locate(listed: Path, config: Path) -> Path:
    """Older versions list absolute paths, which go stale when the folder moves."""
    for file in (config.parent / listed, config.parent.joinpath(*listed.parts[-2:])):
        if file.is_file():
            return file
    raise InputError(f"{config} lists {listed}, which is missing. Copy every part's folder beside the JSON.")
