"""Reading a user's own partition in DGL's format, one part at a time. Its files are never changed."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dgl
import numpy as np
import torch

from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.data.partitioning.parts import Part, join
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.dgl_config import DglConfig, PartFiles, read_dgl_config
from dgtp_launch.data.readers.finish import finish_graph
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


def read_parts(config: DglConfig) -> Iterator[Part]:
    edges, layouts = 0, set()
    for number, files in enumerate(config.parts):
        start, stop = config.boundaries[number : number + 2]
        part = _read_part(files, start, stop, config.boundaries[-1])
        edges += len(part.indices)
        layouts.add((part.features.dtype, part.features.shape[1:], part.labels.shape[1:]))
        if len(layouts) > 1:
            raise _damaged(files.node_data, "its features or labels differ in form from the other parts'")
        yield part
    if edges != config.edges:
        raise _damaged(config.path, f"it lists {config.edges:,} edges, but its parts hold {edges:,}")


def _damaged(file: Path, problem: str) -> InputError:
    return InputError(f"{file} is damaged: {problem}. Copy the partition again, or make it again.")


def _load(loader: Callable[[str], Any], file: Path) -> Any:
    """DGL's own files hold tensors only, so loading them runs no code."""
    try:
        return loader(str(file))
    except (dgl.DGLError, ValueError, IndexError):
        raise _damaged(file, "DGL cannot read it") from None


def _read_part(files: PartFiles, start: int, stop: int, nodes: int) -> Part:
    graph = _load(lambda file: dgl.load_graphs(file)[0][0], files.graph)
    if not {dgl.NID, "inner_node"} <= set(graph.ndata) or "inner_edge" not in graph.edata:
        raise _damaged(files.graph, "it is a graph, but not a part of one")
    global_ids, inner = graph.ndata[dgl.NID].numpy(), graph.ndata["inner_node"].numpy() != 0
    if not np.array_equal(global_ids[inner], np.arange(start, stop)):
        raise _damaged(files.graph, f"it does not own nodes {start} to {stop - 1}, as the JSON says")
    ends = torch.stack(graph.edges())[:, graph.edata["inner_edge"] != 0].numpy()
    if ends.size and not 0 <= ends.min() <= ends.max() < len(global_ids):
        raise _damaged(files.graph, "an edge names a node that is not in it")
    if not inner[ends[1]].all() or global_ids.min() < 0 or global_ids.max() >= nodes:
        raise _damaged(files.graph, "its edges do not fit the nodes that the JSON gives it")
    sources, destinations = global_ids.astype(index_type(nodes))[ends]
    degrees = np.bincount(destinations - start, minlength=stop - start)

    data = _node_data(files.node_data)
    original_ids = _original_ids(files, graph, inner, data)
    if original_ids.shape != (stop - start,):
        raise _damaged(files.graph.parent, "it does not hold one original id per node")
    checker = Checker(str(files.node_data), original_ids)
    features, labels = (
        data[names.require(wanted, data, files.node_data, "node data")]
        for wanted in (names.FEATURES, names.LABELS)
    )
    masks = names.find_splits(data, files.node_data, "node data")
    members = checker.splits({split: data[name] != 0 for split, name in masks.items()})
    return Part(
        first_node=start,
        indptr=np.concatenate([[0], np.cumsum(degrees)]).astype(index_type(len(sources))),
        indices=sources[np.argsort(destinations, kind="stable")],
        features=checker.features(features),
        labels=checker.labels(labels, members),
        splits={split: start + ids for split, ids in members.items()},
        original_ids=original_ids,
    )


def _node_data(file: Path) -> dict[str, np.ndarray]:
    """By name, without the node type. NumPy has no bfloat16."""
    return {
        name.rpartition("/")[2]: (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
        for name, tensor in _load(dgl.data.utils.load_tensors, file).items()
    }


def _original_ids(
    files: PartFiles, graph: dgl.DGLGraph, inner: np.ndarray, data: dict[str, np.ndarray]
) -> np.ndarray:
    """The ids from before partitioning, where the partition kept them; else its own."""
    if name := names.find(names.NODE_IDS, data):
        return data[name].ravel()
    if files.original_ids:
        return next(iter(_node_data(files.original_ids).values()), np.empty(0))
    return graph.ndata["orig_id" if "orig_id" in graph.ndata else dgl.NID].numpy()[inner]


def read(path: Path, options: DataOptions) -> Graph:
    config = read_dgl_config(path)
    require_memory(2 * sum(file.stat().st_size for file in config.files()), f"Reading {config.path}")
    return finish_graph(join(list(read_parts(config))), options)
