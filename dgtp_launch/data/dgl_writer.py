"""Writing parts in DGL's own format, for `dgl.distributed`.

`dgl.distributed.partition_graph` writes the same files, but holds several copies of the graph to do it.
"""

import json
from itertools import pairwise
from pathlib import Path

import dgl
import numpy as np
import torch

from dgtp_launch.data.parts import CutGraph, Part

_NODE_TYPE = "_N"
_EDGE_TYPE = "_N:_E:_N"
_MASK_NAMES = {"train": "train_mask", "valid": "val_mask", "test": "test_mask"}
_FILES = {"node_feats": "node_feat.dgl", "edge_feats": "edge_feat.dgl", "part_graph": "graph.dgl"}


def write_config(cut: CutGraph, path: Path) -> None:
    config = {
        "graph_name": path.stem,
        "num_nodes": cut.graph.nodes,
        "num_edges": cut.graph.edges,
        "part_method": "metis",
        "num_parts": cut.parts,
        "halo_hops": 1,
        "node_map": {_NODE_TYPE: list(pairwise(cut.boundaries))},
        "edge_map": {_EDGE_TYPE: list(pairwise(cut.edge_boundaries))},
        "ntypes": {_NODE_TYPE: 0},
        "etypes": {_EDGE_TYPE: 0},
    }
    for number in range(cut.parts):
        config[f"part-{number}"] = {key: f"part{number}/{name}" for key, name in _FILES.items()}
    path.write_text(json.dumps(config, indent=2))


def write_part(part: Part, nodes: int, config_path: Path) -> None:
    folder = config_path.parent / f"part{part.number}"
    folder.mkdir(parents=True)
    arrays = {"feat": part.features, "label": part.labels.astype(np.int64)}
    arrays |= {_MASK_NAMES[split]: mask.view(np.uint8) for split, mask in part.masks.items()}
    tensors = {f"{_NODE_TYPE}/{name}": torch.from_numpy(array) for name, array in arrays.items()}
    dgl.data.utils.save_tensors(str(folder / _FILES["node_feats"]), tensors)
    dgl.data.utils.save_tensors(str(folder / _FILES["edge_feats"]), {})
    dgl.save_graphs(str(folder / _FILES["part_graph"]), [_local_graph(part, nodes)])


def _local_graph(part: Part, nodes: int) -> dgl.DGLGraph:
    """The part's own nodes, then the halo of their in-neighbours, with the edges into its own nodes."""
    owned = np.arange(part.first_node, part.first_node + len(part.features))
    in_halo = np.zeros(nodes, dtype=bool)
    in_halo[part.indices] = True
    in_halo[owned] = False
    global_ids = np.concatenate([owned, np.flatnonzero(in_halo)])
    local_ids = np.empty(nodes, dtype=np.int64)
    local_ids[global_ids] = np.arange(len(global_ids))
    sources = local_ids[part.indices]
    destinations = np.repeat(np.arange(len(owned)), np.diff(part.indptr))
    graph = dgl.graph((torch.from_numpy(sources), torch.from_numpy(destinations)), num_nodes=len(global_ids))
    graph.ndata[dgl.NID] = torch.from_numpy(global_ids)
    graph.ndata["inner_node"] = (torch.arange(len(global_ids)) < len(owned)).to(torch.uint8)
    graph.edata[dgl.EID] = torch.arange(part.first_edge, part.first_edge + len(sources))
    graph.edata["inner_edge"] = torch.ones(len(sources), dtype=torch.uint8)
    return graph
