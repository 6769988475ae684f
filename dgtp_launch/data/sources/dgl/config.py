"""The JSON file that describes a partition in DGL's format."""

import json
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.text import read_text


@dataclass(frozen=True)
class PartFiles:
    graph: Path
    node_data: Path
    original_ids: Path | None
    """DGL's distributed partitioning tools write this on request."""
    edge_data: Path | None


@dataclass(frozen=True)
class DglConfig:
    path: Path
    boundaries: list[int]
    edges: int
    parts: list[PartFiles]
    node_counts: dict[str, list[int]]
    """Each type's nodes in each part. A part numbers them in this order. A plain graph's type is ""."""
    edge_counts: dict[tuple[str, str, str], list[int]] = field(default_factory=dict)
    """The same for relations, where the graph has more than one type or relation."""

    def edge_files(self) -> list[Path]:
        return [part.edge_data for part in self.parts if part.edge_data]

    def files(self) -> list[Path]:
        """Without `edge_files`, which not every job reads."""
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
    if any(len(values.get(key, ())) > 1 for key in ("ntypes", "etypes")):
        return _parse_typed(values, path)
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
    return DglConfig(
        path, boundaries, int(values["num_edges"]), parts, {"": [b - a for a, b in pairwise(boundaries)]}
    )


def _parse_typed(values: dict[str, Any], path: Path) -> DglConfig:
    nodes = _counts(values, "ntypes", "node_map", "num_nodes")
    boundaries = [0, *accumulate(map(sum, zip(*nodes.values(), strict=True)))]
    if boundaries != sorted(set(boundaries)):
        raise ValueError("its node_map leaves a part without nodes")
    edges = {}
    for key, counts in _counts(values, "etypes", "edge_map", "num_edges").items():
        if key.count(":") != 2:
            raise InputError(
                f"{path} names the relation {key}, and not as source:relation:destination. Partition the "
                "graph again with DGL 1.0 or later, with no colon in the name of any type."
            )
        source, name, destination = key.split(":")
        if not {source, destination} <= nodes.keys():
            raise ValueError(f"its relation {key} joins a node type that ntypes lacks")
        edges[source, name, destination] = counts
    parts = [_part_files(values[f"part-{number}"], path) for number in range(len(boundaries) - 1)]
    return DglConfig(path, boundaries, int(values["num_edges"]), parts, nodes, edges)


def _counts(values: dict[str, Any], types: str, ranges: str, total: str) -> dict[str, list[int]]:
    """Ids run part after part, and within a part in the order of the types' numbers."""
    counts: dict[str, list[int]] = {name: [] for name in sorted(values[types], key=values[types].get)}
    wrong, done = ValueError(f"its {ranges} does not agree with {types}, num_parts and {total}"), 0
    if not counts or values[ranges].keys() != counts.keys():
        raise wrong
    if any(len(each) != values["num_parts"] for each in values[ranges].values()):
        raise wrong
    for part in range(values["num_parts"]):
        for name, found in counts.items():
            start, stop = map(int, values[ranges][name][part])
            if start != stop and not done == start < stop:
                raise wrong
            found.append(stop - start)
            done += stop - start
    if done != values[total]:
        raise wrong
    return counts


def _part_files(entry: dict[str, str], config: Path) -> PartFiles:
    if "part_graph" not in entry and "part_graph_graphbolt" in entry:
        raise InputError(
            f"{config} is in GraphBolt's format, and loading that could run code. "
            "Partition the graph again without use_graphbolt."
        )
    graph, node_data = (_locate(Path(entry[key]), config) for key in ("part_graph", "node_feats"))
    original_ids = graph.with_name("orig_nids.dgl")
    edge_data = _find(Path(entry["edge_feats"]), config) if entry.get("edge_feats") else None
    return PartFiles(graph, node_data, original_ids if original_ids.is_file() else None, edge_data)


def _find(listed: Path, config: Path) -> Path | None:
    """Older versions list absolute paths, which go stale when the folder moves."""
    places = config.parent / listed, config.parent.joinpath(*listed.parts[-2:])
    return next((file for file in places if file.is_file()), None)


def _locate(listed: Path, config: Path) -> Path:
    if file := _find(listed, config):
        return file
    raise InputError(f"{config} lists {listed}, which is missing. Copy every part's folder beside the JSON.")
