"""A table of nodes is opened here: its header is found, and the column that holds its ids."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data import names
from dgtp_launch.data.columns.arrays import Arrays
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer.choices import (
    all_within,
    declared_column,
    expecting,
    one_column,
    text_facts,
    within,
)
from dgtp_launch.data.ingest.id_cells import id_text, matches
from dgtp_launch.data.ingest.ids import read_ids
from dgtp_launch.data.ingest.inputs import NodeInput
from dgtp_launch.data.schema import ROW_NUMBERS, NodeTable, Schema
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.data.sources.header import is_number
from dgtp_launch.data.sources.npz import map_npy
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

_KNOWN_COLUMNS = (*names.FEATURES, *names.LABELS, *names.SPLIT_COLUMNS, "train_mask")


def open_nodes(
    declared: NodeTable, schema: Schema, earlier: NodeTable | None, options: DataOptions
) -> NodeInput:
    """With the ids in the nodes' order."""
    path = Path(declared.file_name)
    if declared.file_name in declared.feature_files:  # Its rows are the nodes.
        return NodeInput(declared, Arrays.of(path, {}), np.arange(len(np.atleast_1d(map_npy(path)))))
    after_type = (f"{declared.ntype}_id", f"{declared.ntype}id") if len(schema.node_types) > 1 else ()
    asked = [wish.rpartition(".")[2] for wish in (options.id or "").split(",") if wish]
    id_names = tuple(map(names.plain, (declared.node_id_field, *names.ID_COLUMNS, *after_type, *asked)))

    def is_header(cells: list[str]) -> bool:
        """A common word such as `id` may be a cell's value too, so it counts only at the start."""
        plain = [names.plain(cell) for cell in cells]
        known = len(set(plain) & {*_KNOWN_COLUMNS, *id_names})
        return id_names[0] in plain or plain[0] in id_names or known > 1

    def is_data(cells: list[str]) -> bool:
        """pandas names the columns of a bare matrix 0, 1, 2 and so on."""
        numbers = [cell for cell in cells if is_number(cell)]
        counted = len(numbers) < len(cells) and numbers == [str(n) for n in range(len(numbers))]
        has_repeats = 2 * len(set(numbers)) < len(numbers)
        return bool(numbers) and not (counted and len(numbers) > 1) and (is_number(cells[0]) or has_repeats)

    table = Table(path, expecting(Expected(is_header, is_data, "nodes"), declared, schema))
    if table.rows == 0:
        raise InputError(f"{path} lists no nodes. Add one row per node.")
    if names.find([":start_id", "_start"], table.names) and names.find([":end_id", "_end"], table.names):
        raise InputError(
            f"{path} has both nodes and relationships, as Neo4j exports them in one file. Part them: save "
            "the rows that have an _id for --nodes and the others for --edges, each with its own columns."
        )
    _require_one_graph(table, declared.graph_id_field)
    name, why = _chosen_id(table, declared, earlier, options)
    name, why = (name, why) if why else _inferred_id(table, id_names, declared, options)
    return with_ids(NodeInput(declared.model_copy(update=text_facts(table)), table, np.empty(0)), name, why)


def with_ids(nodes: NodeInput, name: str, why: str) -> NodeInput:
    table = nodes.columns
    assert isinstance(table, Table)
    table.order = None
    ids = np.arange(table.rows) if name == ROW_NUMBERS else read_ids(table, name)
    schema = nodes.table.model_copy(update={"node_id_field": name})
    schema.explain({"node_id_field": why})
    return NodeInput(schema, table, ids)


def _chosen_id(
    table: Table, declared: NodeTable, earlier: NodeTable | None, options: DataOptions
) -> tuple[str, str]:
    for wish in (options.id or "", *(options.id or "").split(",")):
        if (
            wish
            and (name := one_column(within(wish, declared.ntype, table.names) or wish, table.names))
            is not None
        ):
            return name, "as --id says"
    if declared.declares("node_id_field"):
        is_column = declared.node_id_field != ROW_NUMBERS
        return declared_column(declared, "node_id_field", table) if is_column else ROW_NUMBERS, "as declared"
    return (
        (earlier.node_id_field, "as in training")
        if earlier and earlier.node_id_field in table.names
        else ("", "")
    )


def _inferred_id(
    table: Table, id_names: Sequence[str], declared: NodeTable, options: DataOptions
) -> tuple[str, str]:
    if name := names.find(id_names, table.names):
        return name, "by its name"
    first = next((n for n in table.names if names.plain(n) not in names.ROW_NUMBERS), table.names[0])
    trained = options.for_prediction.of_type(declared.ntype) if options.for_prediction else []
    asked = [*options.features, *(options.label or "").split(","), *(source.name for source in trained)]
    own = all_within([pattern for pattern in asked if pattern], declared.ntype, table.names)
    is_free = not any(first in names.matching(pattern, table.names) for pattern in [*own, *declared.columns])
    indexes = () if options.as_format_2 else table.file.index_names
    index = indexes[0] if len(indexes) == 1 else None
    is_named = index and names.plain(index) not in names.ROW_NUMBERS
    if index and (is_named or not names.is_id_name(first)) and holds_ids(table, index):
        return index, "the DataFrame's index"
    if is_free and holds_ids(table, first):
        return first, "the first column, which differs in every row"
    if not table.has_header and table.file.first_row and not declared.first_row:
        raise InputError(
            f"{table.path} has no header row. Add one that names the columns, such as id,label,age."
        )
    name = names.find(
        names.ROW_NUMBERS, [n for n in table.names if index or n not in table.file.virtual_names]
    )
    return (ROW_NUMBERS, "no column holds ids") if name is None else (name, "the DataFrame's index")


def holds_ids(table: Table, name: str) -> bool:
    """For a column with no usual name: whether it has another whole number or text in each row."""
    if names.plain(name).endswith("_id") or name.endswith(("Id", "ID")):
        return True
    if names.plain(name) in (*_KNOWN_COLUMNS, *names.LIKELY_LABELS) or table.kind(name) not in (
        "number",
        "text",
    ):
        return False
    first = table.head.text(name)
    if table.kind(name) == "number" and not matches(first, r"^-?\d+$").all():
        return False
    if pc.count_distinct(first).as_py() < len(first):
        return False
    try:
        return len(read_ids(table, name)) > 0
    except InputError:
        return False


def column_with(table: Table, wanted: Sequence[str]) -> str | None:
    """A column of ids that has all of these, which edges name."""
    asked = pa.array(sorted(set(wanted)), pa.large_string())
    for name in (name for name in table.names if table.kind(name) in ("number", "text")):
        first = table.head.text(name)
        if pc.count_distinct(first).as_py() == len(first) and not matches(first, r"\.\d*[1-9]").all():
            found = sum(
                pc.sum(pc.is_in(id_text(piece, name), asked)).as_py() for piece in table.pieces([name])
            )
            if found == len(asked) and holds_ids(table, name):
                return name
    return None


def _require_one_graph(table: Table, field: str) -> None:
    if name := names.find([names.plain(field)], table.names):
        graphs = table.words(name).codes
        if (other := graphs != graphs[0]).any():
            problem = "a second graph starts here, and only one can be trained. Keep one graph."
            raise table.error(problem, int(other.argmax()))
