"""A user's own partition of a heterogeneous graph, in DGL's format."""

from collections.abc import Iterator

import numpy as np

from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.dgl.config import DglConfig
from dgtp_launch.data.readers.dgl.files import damaged
from dgtp_launch.data.readers.dgl.graph import DglNodes, graph_of
from dgtp_launch.data.readers.dgl.part_data import whole_data, whole_edge_data
from dgtp_launch.data.readers.dgl.parts import TRAINER_ID, edge_order, load_part, with_plain_masks
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.typed.sets import Triple, spelt
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

_TYPE = "_TYPE"


def read_typed(config: DglConfig, options: DataOptions) -> Graph:
    """Each type's nodes come part after part, which is how DistDGL numbers them within a type."""
    account = Account()
    nodes = _nodes(config, account)
    counts = {":".join(triple): each for triple, each in config.edge_counts.items()}
    by_relation = whole_edge_data(config, counts, account).values()
    edge_data = {
        triple: with_plain_masks({name: values for name, values in data.items() if name != TRAINER_ID})
        for triple, data in zip(config.edge_counts, by_relation, strict=True)
    }
    return graph_of(config.path, nodes, edge_data, lambda: _pairs(config), options, account)


def _nodes(config: DglConfig, account: Account) -> dict[str, DglNodes]:
    data = whole_data([part.node_data for part in config.parts], config.node_counts, "nodes")
    id_files = [part.original_ids for part in config.parts if part.original_ids]
    if 0 < len(id_files) < len(config.parts):
        lacking = next(part.graph.parent for part in config.parts if not part.original_ids)
        raise InputError(f"{lacking} has no orig_nids.dgl, and other parts do. Copy each part whole.")
    original, nodes, renumbered = whole_data(id_files, config.node_counts, "nodes"), {}, []
    for name, counts in config.node_counts.items():
        ids = original[name].get("", np.arange(sum(counts)))
        if ids.ndim != 1 or len(np.unique(ids)) < len(ids):
            raise damaged(config.path.parent, f"its orig_nids.dgl files do not give each {name} its own id")
        if len(ids) and "" not in original[name] and not names.find(names.NODE_IDS, data[name]):
            renumbered.append(name)
        nodes[name] = DglNodes(ids, with_plain_masks(data[name]))
    if renumbered and len(config.parts) > 1:
        account.lines.append(
            f"Ids: the partition's own numbers for {names.listed(renumbered)}. To keep yours, give each type "
            "the node data node_id before partitioning."
        )
    return nodes


def _pairs(config: DglConfig) -> Iterator[np.ndarray]:
    counts = np.array(list(config.node_counts.values())).T
    numbers = {name: number for number, name in enumerate(config.node_counts)}
    type_of = np.repeat(np.tile(np.arange(len(numbers), dtype=np.int32), len(counts)), counts.ravel())
    firsts, dtype = np.cumsum(counts, axis=0) - counts, index_type(len(type_of))
    runs = zip(firsts.ravel(), counts.ravel(), strict=True)
    row_of = np.concatenate([np.arange(first, first + count, dtype=dtype) for first, count in runs])
    pieces: dict[Triple, list[np.ndarray]] = {triple: [] for triple in config.edge_counts}
    for number, files in enumerate(config.parts):
        for triple, ends in zip(pieces, _by_relation(config, number), strict=True):
            if (type_of[ends] != [numbers[triple[0]], numbers[triple[2]]]).any():
                raise damaged(files.graph, f"an edge of {spelt(triple)} joins nodes of other types")
            pieces[triple].append(row_of[ends])
    for triple in config.edge_counts:
        yield np.concatenate(pieces.pop(triple))


def _by_relation(config: DglConfig, number: int) -> list[np.ndarray]:
    """A part's edge ids run relation after relation."""
    part, counts = load_part(config, number), [each[number] for each in config.edge_counts.values()]
    order = edge_order(config, number, part)
    fits = len(order) == sum(counts)
    if fits and _TYPE in part.graph.edata:
        fits = np.array_equal(part.of_own_edges(_TYPE)[order], np.repeat(np.arange(len(counts)), counts))
    if not fits:
        raise damaged(config.parts[number].graph, "its edges are not those that the JSON's edge_map gives it")
    return np.split(np.stack([part.sources[order], part.destinations[order]], axis=1), np.cumsum(counts)[:-1])


def assignment_of(config: DglConfig, graph: Graph) -> np.ndarray:
    """The user's part of each node of the graph that was read from `config`."""
    parts = np.arange(len(config.parts))
    if not config.is_heterogeneous:
        return np.repeat(parts, np.diff(config.boundaries))
    # A trained model may order the types differently, and have more of them.
    present = [each.name for each in graph.types.node_types if each.nodes]
    return np.concatenate([np.repeat(parts, config.node_counts[name]) for name in present])
