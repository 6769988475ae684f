"""Writing parts in DGL's own format, for `dgl.distributed`.

`dgl.distributed.partition_graph` writes the same graphs, but holds several copies of all edges to do it.
"""

import errno
import json
import os
from collections.abc import Sequence
from itertools import accumulate, pairwise
from pathlib import Path

import dgl
import numpy as np
import torch

from dgtp_launch.data.partitioning.parts import Part
from dgtp_launch.spec.progress import Progress

_NODE_TYPE = "_N"
_EDGE_TYPE = "_N:_E:_N"
_MASK_NAMES = {"train": "train_mask", "valid": "val_mask", "test": "test_mask"}
_FILES = {"node_feats": "node_feat.dgl", "edge_feats": "edge_feat.dgl", "part_graph": "graph.dgl"}


def write_dgl_partition(parts: Sequence[Part], config_path: Path, progress: Progress) -> None:
    node_bounds = [0, *accumulate(part.nodes for part in parts)]
    edge_bounds = [0, *accumulate(len(part.indices) for part in parts)]
    owner = np.repeat(np.arange(len(parts), dtype=np.int16), np.diff(node_bounds))
    labelled = any(len(ids) for part in parts for ids in part.splits.values())
    config = {
        "graph_name": config_path.stem,
        "num_nodes": node_bounds[-1],
        "num_edges": edge_bounds[-1],
        "part_method": "metis",
        "num_parts": len(parts),
        "halo_hops": 1,
        "node_map": {_NODE_TYPE: list(pairwise(node_bounds))},
        "edge_map": {_EDGE_TYPE: list(pairwise(edge_bounds))},
        "ntypes": {_NODE_TYPE: 0},
        "etypes": {_EDGE_TYPE: 0},
    }
    with progress.bar("Writing parts in DGL's format", len(parts)) as bar:
        crossing = np.hstack([_crossing(part, edge_bounds[i], owner) for i, part in enumerate(parts)])
        leaves_from = owner[crossing[0]]
        for number, part in enumerate(parts):
            outgoing = crossing.compress(leaves_from == number, axis=1)
            folder = config_path.parent / f"part{number}"
            _save(
                folder, _local_graph(part, edge_bounds[number], outgoing, owner), _node_data(part, labelled)
            )
            config[f"part-{number}"] = {key: f"{folder.name}/{name}" for key, name in _FILES.items()}
            bar.update(number + 1)
    config_path.write_text(json.dumps(config, indent=2))


def _crossing(part: Part, first_edge: int, owner: np.ndarray) -> np.ndarray:
    """Rows of sources, destinations and ids of the edges that enter `part` from another."""
    positions = np.flatnonzero(owner[part.indices] != owner[part.first_node])
    destinations = part.first_node + np.searchsorted(part.indptr, positions, side="right") - 1
    return np.stack([part.indices[positions], destinations, first_edge + positions])


def _local_graph(part: Part, first_edge: int, outgoing: np.ndarray, owner: np.ndarray) -> dgl.DGLGraph:
    """The part's own nodes and the edges into them, then its halo and the edges out to that."""
    owned = np.arange(part.first_node, part.first_node + part.nodes)
    in_halo = np.zeros(len(owner), dtype=bool)
    in_halo[part.indices] = in_halo[outgoing[1]] = True
    in_halo[owned] = False
    global_ids = np.concatenate([owned, np.flatnonzero(in_halo)])
    local_ids = np.empty(len(owner), dtype=np.int64)
    local_ids[global_ids] = np.arange(len(global_ids))
    sources = local_ids[np.concatenate([part.indices, outgoing[0]])]
    destinations = np.concatenate([np.repeat(local_ids[owned], np.diff(part.indptr)), local_ids[outgoing[1]]])
    edge_ids = np.concatenate([np.arange(first_edge, first_edge + len(part.indices)), outgoing[2]])

    graph = dgl.graph((torch.from_numpy(sources), torch.from_numpy(destinations)), num_nodes=len(global_ids))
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


def _node_data(part: Part, labelled: bool) -> dict[str, torch.Tensor]:
    arrays = {"feat": part.features}
    if labelled:
        arrays["label"] = part.labels if part.labels.dtype.kind == "f" else part.labels.astype(np.int64)
        for split, ids in part.splits.items():
            arrays[_MASK_NAMES[split]] = mask = np.zeros(part.nodes, dtype=np.uint8)
            mask[ids - part.first_node] = 1
    return {f"{_NODE_TYPE}/{name}": torch.from_numpy(array) for name, array in arrays.items()}


def _save(folder: Path, graph: dgl.DGLGraph, node_data: dict[str, torch.Tensor]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        dgl.data.utils.save_tensors(str(folder / _FILES["node_feats"]), node_data)
        dgl.data.utils.save_tensors(str(folder / _FILES["edge_feats"]), {})
        dgl.save_graphs(str(folder / _FILES["part_graph"]), [graph])
    except dgl.DGLError as error:
        if "Write incomplete" not in str(error):
            raise
        # DGL drops the error number of a short write.
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
