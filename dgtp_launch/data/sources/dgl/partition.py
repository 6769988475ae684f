"""A user's own partition in DGL's format is read one part at a time. Its files are never changed.

Each type's nodes come part after part, which is how DistDGL numbers them within a type.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.dataset import spelt
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.sources.base import Bundle, Data
from dgtp_launch.data.sources.dgl.config import DglConfig, read_dgl_config
from dgtp_launch.data.sources.dgl.files import damaged, load_graphs, load_tensors
from dgtp_launch.spec.errors import InputError

_GLOBAL_ID, _TYPE = "_ID", "_TYPE"
# DGL adds this to the user's edge data where a machine has several trainers.
_TRAINER_ID = "trainer_id"
_Counts = Mapping[str, Sequence[int]]
"""For each type, as the files name it: how many rows each part has."""


def read(path: Path, with_edge_data: bool) -> Bundle:
    config = read_dgl_config(path)
    sizes = (part.graph.stat().st_size + part.node_data.stat().st_size for part in config.parts)
    require_memory(3 * max(sizes), f"Reading {path}")
    bundle = Bundle({}, {}, is_final=not config.edge_counts)
    data = _whole([part.node_data for part in config.parts], config.node_counts, "nodes")
    triples = list(config.edge_counts) or [("", "", "")]
    pairs = [scratch.Spool(index_type(config.boundaries[-1]), 2) for _ in triples]
    data_rows, former_ids, edge_counts = scratch.Spool(np.int64), [], []
    for number, (graph, ends) in enumerate(_parts(config)):
        edge_counts.append(len(ends))
        if bundle.is_final:
            order = np.argsort(ends[:, 1], kind="stable")
            pairs[0].add(ends[order])
            former_ids.append(
                _own(graph.ndata, "orig_id" if "orig_id" in graph.ndata else _GLOBAL_ID, "inner_node")
            )
            if with_edge_data and config.edge_files():
                data_rows.add(data_rows.rows + np.argsort(_edge_order(config, number, graph))[order])
        else:
            for spool, rows in zip(pairs, _by_relation(config, number, graph, ends), strict=True):
                spool.add(rows)
    if sum(edge_counts) != config.edges:
        raise damaged(path, f"it lists {config.edges:,} edges, but its parts hold {sum(edge_counts):,}")

    counts = {":".join(triple): each for triple, each in config.edge_counts.items()} or {"": edge_counts}
    edge_data: list[Data] = [{}]
    if with_edge_data or not bundle.is_final:
        edge_files = _of_every_part(config, "edge_data", "edge_feat.dgl")
        edge_data = list(_whole(edge_files, counts, "edges").values())
        if not edge_files and not bundle.is_final:
            bundle.lines.append("The parts have no edge_feat.dgl, so no edge data is read.")
    if bundle.is_final:
        rows = data_rows.finish()
        edge_data = [{name: values[rows] for name, values in edge_data[0].items()}]
    bundle.edges = {t: (spool.finish(), own) for t, spool, own in zip(triples, pairs, edge_data, strict=True)}

    original = _whole(_of_every_part(config, "original_ids", "orig_nids.dgl"), config.node_counts, "nodes")
    for name, own in data.items():
        ids = next(iter(original[name].values()), None)
        if ids is None:
            ids = np.concatenate(former_ids) if former_ids else np.arange(sum(config.node_counts[name]))
        if ids.ndim != 1 or len(np.unique(ids)) < len(ids):
            raise damaged(
                path.parent, f"its orig_nids.dgl files do not give each {name or 'node'} its own id"
            )
        bundle.nodes[name] = ids, own
    renumbered = [
        n
        for n in data
        if n and len(bundle.nodes[n][0]) and not original[n] and not names.find(names.NODE_IDS, data[n])
    ]
    if renumbered and len(config.parts) > 1:
        bundle.lines.append(
            f"Ids: the partition's own numbers for {names.listed(renumbered)}. To keep yours, give each type "
            "the node data node_id before partitioning."
        )
    return bundle


def _of_every_part(config: DglConfig, kind: str, name: str) -> list[Path]:
    files = [file for part in config.parts if (file := getattr(part, kind))]
    if 0 < len(files) < len(config.parts):
        lacking = next(part.graph.parent for part in config.parts if not getattr(part, kind))
        raise InputError(f"{lacking} has no {name}, and other parts do. Copy each part whole.")
    return files


def _whole(files: Sequence[Path], counts: _Counts, noun: str) -> dict[str, Data]:
    """The arrays of all parts, put together for each type."""
    found: dict[tuple[str, str], tuple[scratch.Spool, object]] = {}
    for number, file in enumerate(files):
        present = set()
        for key, values in load_tensors(file).items():
            owner, name = _owner_and_name(key, counts, file)
            if values.shape[:1] != (rows := counts[owner][number],):
                raise damaged(file, f"{key} does not hold a row for each of the part's {rows:,} {noun}")
            if not rows or (name == _TRAINER_ID and noun == "edges"):
                continue
            # DGL takes any number but 0 as true, and such a mask must not pass for a list of ids.
            values = values != 0 if names.by_split(names.NODE_SPLIT_FORMS, [name]) else values
            form = values.dtype, values.shape[1:]
            spool, first_form = found.setdefault((owner, name), (scratch.Spool(form[0], *form[1]), form))
            if spool.rows != sum(counts[owner][:number]):
                raise damaged(files[0], f"it lacks {key}, which other parts have")
            if form != first_form:
                raise damaged(file, f"its {key} differs in form from the other parts'")
            spool.add(values)
            present.add((owner, name))
        if lacking := [key for key in found if key not in present and counts[key[0]][number]]:
            raise damaged(file, f"it lacks {'/'.join(lacking[0]).strip('/')}, which other parts have")
    return {owner: {n: each[0].finish() for (o, n), each in found.items() if o == owner} for owner in counts}


def _owner_and_name(key: str, counts: _Counts, file: Path) -> tuple[str, str]:
    if "" in counts:
        return "", key.rpartition("/")[2]
    # Both a type's name and an array's may hold a slash.
    owner = key
    while owner and owner not in counts:
        owner = owner.rpartition("/")[0]
    if not owner:
        raise damaged(file, f"{key} belongs to no type that the JSON lists")
    return owner, key[len(owner) + 1 :]


def _own(data: Any, name: str, mask: str) -> np.ndarray:
    return data[name].numpy()[data[mask].numpy() != 0]


def _parts(config: DglConfig) -> Iterator[tuple[Any, np.ndarray]]:
    """Each part's graph, and its own edges in the whole partition's node numbers."""
    nodes = config.boundaries[-1]
    for number, files in enumerate(config.parts):
        scratch.tell(f"part {number + 1} of {len(config.parts)}")
        file, (start, stop) = files.graph, config.boundaries[number : number + 2]
        graph = next(iter(load_graphs(file)[0]), None)
        if graph is None or {_GLOBAL_ID, "inner_node"} - set(graph.ndata) or "inner_edge" not in graph.edata:
            raise damaged(file, "it is a graph, but not a part of one")
        global_ids, inner = graph.ndata[_GLOBAL_ID].numpy(), graph.ndata["inner_node"].numpy() != 0
        if not np.array_equal(global_ids[inner], np.arange(start, stop)):
            raise damaged(file, f"it does not own nodes {start} to {stop - 1}, as the JSON says")
        ends = np.stack([end.numpy() for end in graph.edges()], 1)[graph.edata["inner_edge"].numpy() != 0]
        if ends.size and not 0 <= ends.min() <= ends.max() < len(global_ids):
            raise damaged(file, "an edge names a node that is not in it")
        if not inner[ends[:, 1]].all() or global_ids.min() < 0 or global_ids.max() >= nodes:
            raise damaged(file, "its edges do not fit the nodes that the JSON gives it")
        yield graph, global_ids.astype(index_type(nodes))[ends]


def _edge_order(config: DglConfig, number: int, graph: Any) -> np.ndarray:
    """A part's own edges in the order of their ids, which is that of their data's rows."""
    if _GLOBAL_ID not in graph.edata:
        raise damaged(config.parts[number].graph, "its edges have no ids")
    return np.argsort(_own(graph.edata, _GLOBAL_ID, "inner_edge"), kind="stable")


def _by_relation(config: DglConfig, number: int, graph: Any, ends: np.ndarray) -> Iterator[np.ndarray]:
    """In rows of the two node types. A part's edge ids run relation after relation."""
    file, counts = config.parts[number].graph, [each[number] for each in config.edge_counts.values()]
    order = _edge_order(config, number, graph)
    fits = len(order) == sum(counts)
    if fits and _TYPE in graph.edata:
        fits = np.array_equal(
            _own(graph.edata, _TYPE, "inner_edge")[order], np.repeat(range(len(counts)), counts)
        )
    if not fits:
        raise damaged(file, "its edges are not those that the JSON's edge_map gives it")
    sizes, types = np.array(list(config.node_counts.values())).T, list(config.node_counts)
    starts, first_rows = np.cumsum(sizes) - sizes.ravel(), (np.cumsum(sizes, axis=0) - sizes).ravel()
    for triple, own in zip(config.edge_counts, np.split(ends[order], np.cumsum(counts)[:-1]), strict=True):
        runs = np.searchsorted(starts, own, "right") - 1
        if (runs % len(types) != [types.index(triple[0]), types.index(triple[2])]).any():
            raise damaged(file, f"an edge of {spelt(triple)} joins nodes of other types")
        yield own - starts[runs] + first_rows[runs]
