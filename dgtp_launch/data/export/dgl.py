"""Writing parts in DGL's own format, for `dgl.distributed`.

`dgl.distributed.partition_graph` writes the same graphs, but holds several copies of all edges to do it.
"""

import errno
import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

import dgl
import numpy as np
import torch

from dgtp_launch.data.arrays import map_array
from dgtp_launch.data.dataset import without_labels
from dgtp_launch.data.partition.writer import ALL_LABELS
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.data.partition import Partition, features_name
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.progress import Progress

_MASK_NAMES = {"train": "train_mask", "valid": "val_mask", "test": "test_mask"}
_FILES = {"node_feats": "node_feat.dgl", "edge_feats": "edge_feat.dgl", "part_graph": "graph.dgl"}
_Ranges = list[int]
"""With T types, part i's nodes or edges of type t start at `ranges[i * T + t]`. The last is the total."""


@dataclass(frozen=True)
class Part:
    """The mapped arrays of a stored part. `indices` and `splits` number nodes in the whole graph."""

    first_node: int
    indptr: np.ndarray
    indices: np.ndarray
    relations: np.ndarray | None
    edge_data: np.ndarray | None
    features: list[np.ndarray]
    """Of each node type."""
    labels: np.ndarray
    splits: dict[Split, np.ndarray]

    @property
    def nodes(self) -> int:
        return len(self.indptr) - 1


def _stored_parts(partition: Partition, folder: Path) -> Iterator[Part]:
    load = partial(map_array, folder)
    splits = {split: load(f"{split}_ids") for split in SPLITS if f"{split}_ids" in partition.files}
    labels = np.empty(0)
    if (folder / f"{ALL_LABELS}.npy").exists():
        labels = load(ALL_LABELS)
    elif splits:
        labels = without_labels(partition.nodes, load("train_labels"))
        for split, ids in splits.items():
            labels[ids] = load(f"{split}_labels")
    for number, (start, stop) in enumerate(pairwise(partition.boundaries)):
        optional = (f"part{number}/{name}" for name in ("relations", "edge_data"))
        relations, edge_data = (load(name) if name in partition.files else None for name in optional)
        yield Part(
            start,
            load(f"part{number}/indptr"),
            load(f"part{number}/indices"),
            relations,
            edge_data,
            [load(features_name(number, each)) for each in range(len(partition.types.node_types))],
            labels[start:stop],
            {split: ids[slice(*ids.searchsorted([start, stop]))] for split, ids in splits.items()},
        )


def write_dgl_partition(partition: Partition, folder: Path, config_path: Path, progress: Progress) -> None:
    parts, types = list(_stored_parts(partition, folder)), partition.types
    node_names, relation_names = _type_names(types)
    node_ranges = [0, *accumulate(len(rows) for part in parts for rows in part.features)]
    edge_ranges = [0, *accumulate(count for part in parts for count in _edge_counts(part, types))]
    first_edges = edge_ranges[:: len(relation_names)]
    owner = np.repeat(np.arange(len(parts), dtype=np.int16), [part.nodes for part in parts])
    labelled = any(len(ids) for part in parts for ids in part.splits.values())
    config = {
        "graph_name": config_path.stem,
        "num_nodes": node_ranges[-1],
        "num_edges": edge_ranges[-1],
        "part_method": "metis",
        "num_parts": len(parts),
        "halo_hops": 1,
        "node_map": _by_type(node_ranges, node_names),
        "edge_map": _by_type(edge_ranges, relation_names),
        "ntypes": {name: number for number, name in enumerate(node_names)},
        "etypes": {name: number for number, name in enumerate(relation_names)},
    }
    with progress.bar("Writing parts in DGL's format", len(parts)) as bar:
        crossing = np.hstack([_crossing(part, first_edges[i], owner) for i, part in enumerate(parts)])
        leaves_from = owner[crossing[0]]
        for number, part in enumerate(parts):
            outgoing = crossing.compress(leaves_from == number, axis=1)
            graph = _local_graph(part, first_edges[number], outgoing, owner)
            if types.has_names:
                graph.ndata[dgl.NTYPE] = _types_of(graph.ndata[dgl.NID], node_ranges, node_names).short()
                graph.edata[dgl.ETYPE] = _types_of(graph.edata[dgl.EID], edge_ranges, relation_names).int()
            folder = config_path.parent / f"part{number}"
            node_data = _node_data(part, node_names, types.target_type if labelled else None)
            _save(folder, graph, node_data, _edge_data(part, types, relation_names))
            del graph
            config[f"part-{number}"] = {key: f"{folder.name}/{name}" for key, name in _FILES.items()}
            bar.update(number + 1)
    config_path.write_text(json.dumps(config, indent=2))


def _safe(name: str) -> str:
    """DistDGL splits names at these, and makes file names of them."""
    return re.sub(r"[:/~\x00-\x1f]", "_", name)


def _distinct(names: Iterable[str], suffix_at: str = "$") -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name = re.sub(suffix_at, "_", name, count=1)
        found[name] = None
    return list(found)


def _type_names(types: GraphTypes) -> tuple[list[str], list[str]]:
    if not types.has_names:
        return ["_N"], ["_N:_E:_N"]
    # To DistDGL, _N and _N:_E:_N stand for the nodes and edges of every type.
    nodes = ["node" if each.name in ("", "_N") else _safe(each.name) for each in types.node_types]
    nodes = _distinct(nodes)
    relations = (
        f"{nodes[r.source]}:{_safe(r.name) or 'edge'}:{nodes[r.destination]}" for r in types.relations
    )
    return nodes, _distinct(relations, suffix_at="(?=:[^:]*$)")


def _by_type(ranges: _Ranges, names: list[str]) -> dict[str, list[tuple[int, int]]]:
    return {name: list(pairwise(ranges))[number :: len(names)] for number, name in enumerate(names)}


def _types_of(ids: torch.Tensor, ranges: _Ranges, names: list[str]) -> torch.Tensor:
    return torch.from_numpy((np.searchsorted(ranges, ids.numpy(), "right") - 1) % len(names))


def _edge_counts(part: Part, types: GraphTypes) -> list[int]:
    if part.relations is None:
        return [len(part.indices)]
    return np.bincount(part.relations, minlength=len(types.relations)).tolist()


def _edge_order(part: Part) -> np.ndarray | slice:
    """DGL numbers a part's edges relation after relation."""
    return slice(None) if part.relations is None else np.argsort(part.relations, kind="stable")


def _own_edges(part: Part) -> tuple[np.ndarray, np.ndarray]:
    """Sources and destinations, in the order of DGL's ids."""
    order, owned = _edge_order(part), part.first_node + np.arange(part.nodes, dtype=part.indices.dtype)
    return part.indices[order], np.repeat(owned, np.diff(part.indptr))[order]


def _crossing(part: Part, first_edge: int, owner: np.ndarray) -> np.ndarray:
    """Rows of sources, destinations and ids of the edges that enter `part` from another."""
    sources, destinations = _own_edges(part)
    positions = np.flatnonzero(owner[sources] != owner[destinations])
    return np.stack([sources[positions], destinations[positions], first_edge + positions])


def _local_graph(part: Part, first_edge: int, outgoing: np.ndarray, owner: np.ndarray) -> dgl.DGLGraph:
    """The part's own nodes and the edges into them, then its halo and the edges out to that."""
    owned = np.arange(part.first_node, part.first_node + part.nodes)
    in_halo = np.zeros(len(owner), dtype=bool)
    in_halo[part.indices] = in_halo[outgoing[1]] = True
    in_halo[owned] = False
    global_ids = np.concatenate([owned, np.flatnonzero(in_halo)])
    local_ids = np.empty(len(owner), dtype=np.int64)
    local_ids[global_ids] = np.arange(len(global_ids))
    ends = [local_ids[np.concatenate([own, outgoing[end]])] for end, own in enumerate(_own_edges(part))]
    edge_ids = np.concatenate([np.arange(first_edge, first_edge + len(part.indices)), outgoing[2]])

    graph = dgl.graph(tuple(map(torch.from_numpy, ends)), num_nodes=len(global_ids))
    graph.ndata[dgl.NID] = torch.from_numpy(global_ids)
    graph.ndata["part_id"] = torch.from_numpy(owner[global_ids]).long()
    graph.ndata["inner_node"] = _leading_ones(part.nodes, len(global_ids))
    graph.edata[dgl.EID] = torch.from_numpy(edge_ids)
    graph.edata["inner_edge"] = _leading_ones(len(part.indices), len(edge_ids))
    return graph


def _leading_ones(ones: int, length: int) -> torch.Tensor:
    flags = torch.zeros(length, dtype=torch.uint8)
    flags[:ones] = 1
    return flags


def _node_data(part: Part, names: list[str], target: int | None) -> dict[str, np.ndarray]:
    features = part.features
    arrays = {f"{name}/feat": rows for name, rows in zip(names, features, strict=True) if rows.shape[1]}
    if target is not None:
        start = sum(map(len, features[:target]))
        labels = part.labels[start : start + len(features[target])]
        arrays[f"{names[target]}/label"] = labels if labels.dtype.kind == "f" else labels.astype(np.int64)
        for split, ids in part.splits.items():
            arrays[f"{names[target]}/{_MASK_NAMES[split]}"] = mask = np.zeros(len(labels), dtype=np.uint8)
            mask[ids - part.first_node - start] = 1
    return arrays


def _edge_data(part: Part, types: GraphTypes, names: list[str]) -> dict[str, np.ndarray]:
    if part.edge_data is None:
        return {}
    arrays = {}
    by_relation = np.split(part.edge_data[_edge_order(part)], np.cumsum(_edge_counts(part, types))[:-1])
    for name, relation, rows in zip(names, types.relations, by_relation, strict=True):
        starts = accumulate((each.width for each in relation.fields), initial=0)
        keys = _distinct(_safe(each.name) for each in relation.fields)
        for key, each, start in zip(keys, relation.fields, starts, strict=False):
            values = rows[:, start] if each.width == 1 else rows[:, start : start + each.width]
            arrays[f"{name}/{key}"] = values.astype(np.int64 if each.is_integer else np.float32, order="C")
    return arrays


def _save(
    folder: Path, graph: dgl.DGLGraph, node_data: dict[str, np.ndarray], edge_data: dict[str, np.ndarray]
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for key, arrays in (("node_feats", node_data), ("edge_feats", edge_data)):
            tensors = {name: torch.from_numpy(np.require(each, None, "W")) for name, each in arrays.items()}
            dgl.data.utils.save_tensors(str(folder / _FILES[key]), tensors)
        dgl.save_graphs(str(folder / _FILES["part_graph"]), [graph])
    except dgl.DGLError as error:
        if "Write incomplete" not in str(error):
            raise
        # DGL drops the error number of a short write.
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
