"""A graph from a table of nodes and a table of edges."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.meaning.arrays import Arrays
from dgtp_launch.data.readers.meaning.fields import Account, Fields
from dgtp_launch.data.readers.meaning.links import Edges, marked_edges
from dgtp_launch.data.readers.meaning.nodes import GivenSplits, NodeData, check_ignored, not_ignored
from dgtp_launch.data.readers.tables.edge_list import EdgeList
from dgtp_launch.data.readers.tables.header import Expected, is_number
from dgtp_launch.data.readers.tables.ids import NodeIndex, read_ids
from dgtp_launch.data.readers.tables.layout import Layout, layout_of
from dgtp_launch.data.readers.tables.table import Table
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

_KNOWN_COLUMNS = (*names.FEATURES, *names.LABELS, *names.SPLIT_COLUMNS, "train_mask")


def read(path: Path, options: DataOptions) -> Graph:
    layout, account = layout_of(path, options), Account()
    fields: Fields
    if layout.nodes_file:
        fields, ids, taken = _node_table(layout.nodes_file, layout, options, account)
        home = layout.nodes_file.name
    else:
        if options.task != "link" and options.for_prediction is None:
            raise InputError("Without --nodes there are no labels. Add that table, or use --task link.")
        none: dict[str, np.ndarray] = {}
        fields, ids, taken = Arrays(options.feature_files[0], none, none.__getitem__), None, []
        home = f"the rows of {Path(fields.origin).name}"
    nodes = NodeData(fields, taken, options, account)
    features = nodes.features(None if ids is None else len(ids))
    ids = np.arange(len(features[0])) if ids is None else ids
    index = NodeIndex(ids, home)
    edge_list = EdgeList(layout.edges_file, index, layout.meta)
    check_ignored([*fields.names, *edge_list.table.names], "the tables", options)
    splits = _split_files(layout, index) if layout.split_files and nodes.wants_splits else None
    read_too = [*map(Path, options.feature_files), *(layout.split_files.values() if splits else ())]
    account.unused += [name for name in layout.other_files if name not in {file.name for file in read_too}]

    def read_edges() -> Edges:
        if isinstance(fields, Table):
            fields.release()
        table = edge_list.table
        others = [name for name in table.names if name not in edge_list.ends]
        free = not_ignored(others, options)
        account.unused += [name for name in others if name not in free]
        edges = marked_edges(edge_list.pairs(), edge_list.origin, table, free, options, account)
        table.release()
        return edges

    return nodes.graph(Checker(fields.origin, ids), features, read_edges, splits)


def _node_table(
    path: Path, layout: Layout, options: DataOptions, account: Account
) -> tuple[Table, np.ndarray, list[str]]:
    """The table, the ids in the nodes' order, and the column that held them."""
    declared = layout.meta.node_data[0]
    id_names = (names.plain(declared.node_id_field), *names.ID_COLUMNS)

    def is_header(cells: list[str]) -> bool:
        """A common word such as `id` may be a cell's value too, so it counts only at the start."""
        plain = [names.plain(cell) for cell in cells]
        known = len(set(plain) & {*_KNOWN_COLUMNS, *id_names})
        return id_names[0] in plain or plain[0] in id_names or known > 1

    def is_data(cells: list[str]) -> bool:
        """pandas names the columns of a bare matrix 0, 1, 2 and so on."""
        numbers = [cell for cell in cells if is_number(cell)]
        counted = len(numbers) < len(cells) and numbers == [str(n) for n in range(len(numbers))]
        return bool(numbers) and not (counted and len(numbers) > 1) and is_number(cells[0])

    table = Table(path, Expected(is_header, is_data, layout.meta.separator))
    if not table.has_header:
        raise InputError(f"{path} has no header row. Add one that names the columns, such as id,label,age.")
    name = names.find(id_names, table.names)
    if "node_id_field" in declared.model_fields_set and names.plain(name or "") != id_names[0]:
        raise InputError(
            f"{path} has no column {declared.node_id_field}, which meta.yaml names. Correct one."
        )
    first = next((n for n in table.names if names.plain(n) not in names.ROW_NUMBERS), table.names[0])
    trained = options.for_prediction.sources if options.for_prediction else []
    as_written = [n for s in trained if s.kind == "categories" for n in names.matching(s.name, table.names)]
    table.load(dict.fromkeys([name or first, *as_written], pa.binary()))
    if table.rows == 0:
        raise InputError(f"{path} lists no nodes. Add one row per node.")
    _require_one_graph(table, declared.graph_id_field)
    if name is None:
        asked = [*options.features, *(options.label or "").split(","), *(source.name for source in trained)]
        free = not any(first in names.matching(pattern, table.names) for pattern in asked if pattern)
        name = first if free and _holds_ids(table, first) else names.find(names.ROW_NUMBERS, table.names)
        account.lines.append(
            f"Node ids: {'the row numbers, from 0' if name is None else name or 'column 1'}."
        )
    if name is None:
        return table, np.arange(table.rows), []
    return table, read_ids(table, name), [name]


def _holds_ids(table: Table, name: str) -> bool:
    """For a first column with no usual name: whether it has another whole number or text in each row."""
    if names.plain(name).endswith("_id") or name.endswith(("Id", "ID")):
        return True
    if names.plain(name) in (*_KNOWN_COLUMNS, *names.LIKELY_LABELS) or table.kind(name) not in (
        "number",
        "text",
    ):
        return False
    text = table.text(name)
    whole = table.kind(name) == "text" or pc.all(pc.match_substring_regex(text, r"^-?\d+$")).as_py()
    return whole and pc.count_distinct(text).as_py() == table.rows


def _require_one_graph(table: Table, field: str) -> None:
    if name := names.find([names.plain(field)], table.names):
        graphs = table.words(name).codes
        if (other := graphs != graphs[0]).any():
            problem = "a second graph starts here, and only one can be trained. Keep one graph."
            raise table.error(problem, int(other.argmax()))


def _split_files(layout: Layout, index: NodeIndex) -> GivenSplits:
    given = {}
    expected = Expected(lambda cells: False, lambda cells: is_number(cells[0]) or index.knows(cells[0]))
    for split, file in layout.split_files.items():
        table = Table(file, expected)
        name = table.names[0] if len(table.names) == 1 else names.find(names.ID_COLUMNS, table.names)
        if name is None:
            raise InputError(
                f"{file} is not a list of node ids. Write one id a line, or use --split instead."
            )
        table.load({name: index.cell_type})
        given[split] = np.zeros(index.nodes, dtype=bool)
        given[split][index.of_column(table, name)] = True
    return given, f"from {names.listed([file.name for file in layout.split_files.values()])}"
