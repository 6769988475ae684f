"""A file of pairs lists the nodes whose links `predict` is to score."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.columns.base import Words
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer.edge_table import EdgeList
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.schema import Schema, with_types
from dgtp_launch.data.sources import npz
from dgtp_launch.data.sources.base import edge_table
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError


def read_pairs(path: Path, ids: NodeIds, types: GraphTypes, chosen: tuple[int, int] | None) -> np.ndarray:
    """Subjects, in the file's order and with its repeats. Many of them lie in a scratch file.

    `chosen` is their relation, with 1 if the file lists it backwards. Without it, the file must name each.
    """
    targets = {
        number: types.relations[number] for number in ([chosen[0]] if chosen else types.target_relations)
    }
    advice = f"add --target {next(iter(targets.values())).name}"
    if len(ends := {(each.source, each.destination) for each in targets.values()}) > 1:
        raise InputError(f"The run's relations join several node types. Say which one {path} has: {advice}.")
    step = -1 if chosen and chosen[1] else 1
    nodes, indexes = [], []
    for node_type in ends.pop()[::step]:
        nodes.append(ids.nodes_of(node_type))
        home = f"the type {types.node_types[node_type].name}" if types.node_types[1:] else "the graph"
        indexes.append(NodeIndex(ids.of_nodes(nodes[-1], node_type), home))
    table, ends_named, relation = _open(path, (indexes[0], indexes[1]), len(types.target_relations) > 1)
    has_relations = len(types.relations) > 1
    if has_relations and not (relation or chosen):
        raise InputError(
            f"{path} names no relations. Write head, relation and tail in each row, or {advice}."
        )
    numbers = {each.name: number for number, each in targets.items()}
    pairs = scratch.Spool(index_type(sum(each.nodes for each in types.node_types)), 2 + has_relations)
    for piece in table.pieces([*ends_named, *filter(None, [relation])]):
        found = zip(nodes, indexes, ends_named, strict=True)
        columns = [own[index.of_column(piece, end)] for own, index, end in found][::step]
        if has_relations and relation:
            columns.append(_numbered(piece.words(relation), numbers, path))
        elif has_relations and chosen:
            columns.append(np.full(len(columns[0]), chosen[0]))
        pairs.add(np.stack(columns, axis=1))
    return pairs.finish()


def _numbered(named: Words, numbers: dict[str, int], path: Path) -> np.ndarray:
    if (unknown := next((word for word in named.words if word not in numbers), None)) is not None:
        raise InputError(
            f"{path} has the relation {unknown or 'left empty'}, which is not among "
            f"{names.listed(list(numbers))}. Remove its rows."
        )
    return np.array([numbers[word] for word in named.words], np.int64)[named.codes]


def _open(
    path: Path, indexes: tuple[NodeIndex, NodeIndex], wants_relations: bool
) -> tuple[Table, Sequence[str], str | None]:
    """The file's table, the columns of the pairs' ends, and that of their relations if it has one."""
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is not a regular file. Check the path.")
    if path.suffix.lower() == ".npz":
        return Table(edge_table(path, *_from_archive(path))), ["source", "target"], None
    schema = with_types(Schema())
    declared = schema.edge_data[0].model_copy(update={"file_name": str(path)})
    edges = EdgeList(declared, schema, indexes, DataOptions(), wants_relations=wants_relations)
    return edges.table, edges.ends, edges.relation


def _from_archive(path: Path) -> np.ndarray:
    arrays = npz.read(path)
    name = names.find(("pairs", *names.EDGES), arrays.names)
    if name is None and len(arrays.names) != 1:
        raise InputError(
            f"{path} has no array named pairs. It has: {names.listed(arrays.names)}. Rename one."
        )
    ids = arrays.numbers(name or arrays.names[0])
    if ids.ndim != 2 or 2 not in ids.shape or ids.dtype.kind not in "iufUS":
        raise InputError(
            f"{path} has {ids.dtype} in the shape {list(ids.shape)}. Save ids as [P, 2] or [2, P]."
        )
    return ids.T if ids.shape[1] == 2 else ids
