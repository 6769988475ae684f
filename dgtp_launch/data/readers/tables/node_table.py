"""A table of nodes: its header and its ids, and the files beside it that list a split's nodes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.choices import all_within
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.node_types import GivenNodes
from dgtp_launch.data.readers.meaning.nodes import GivenSplits
from dgtp_launch.data.readers.tables.header import Expected, is_number
from dgtp_launch.data.readers.tables.ids import NodeIndex, read_ids
from dgtp_launch.data.readers.tables.layout import NodeFile
from dgtp_launch.data.readers.tables.table import Table
from dgtp_launch.spec.data.dataset import DataOptions, Split
from dgtp_launch.spec.errors import InputError

_KNOWN_COLUMNS = (*names.FEATURES, *names.LABELS, *names.SPLIT_COLUMNS, "train_mask")


def read_node_table(
    file: NodeFile, separator: str, options: DataOptions, account: Account, is_one_of_several: bool
) -> GivenNodes:
    """With the ids in the nodes' order."""
    path, declared = file.path, file.declared
    after_type = (f"{declared.ntype}_id", f"{declared.ntype}id") if is_one_of_several else ()
    id_names = tuple(map(names.plain, (declared.node_id_field, *names.ID_COLUMNS, *after_type)))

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

    table = Table(path, Expected(is_header, is_data, separator))
    if not table.has_header:
        raise InputError(f"{path} has no header row. Add one that names the columns, such as id,label,age.")
    name = names.find(id_names, table.names)
    if "node_id_field" in declared.model_fields_set and names.plain(name or "") != id_names[0]:
        raise InputError(
            f"{path} has no column {declared.node_id_field}, which meta.yaml names. Correct one."
        )
    first = next((n for n in table.names if names.plain(n) not in names.ROW_NUMBERS), table.names[0])
    trained = options.for_prediction.of_type(declared.ntype) if options.for_prediction else []
    as_written = [n for s in trained if s.categories for n in names.matching(s.name, table.names)]
    table.load(dict.fromkeys([name or first, *as_written], pa.binary()))
    if table.rows == 0:
        raise InputError(f"{path} lists no nodes. Add one row per node.")
    _require_one_graph(table, declared.graph_id_field)
    if name is None:
        asked = [*options.features, *(options.label or "").split(","), *(source.name for source in trained)]
        own = all_within([pattern for pattern in asked if pattern], declared.ntype, table.names)
        free = not any(first in names.matching(pattern, table.names) for pattern in own)
        name = first if free and _holds_ids(table, first) else names.find(names.ROW_NUMBERS, table.names)
        whose = f" of {declared.ntype}" if is_one_of_several else ""
        where = "the row numbers, from 0" if name is None else name or "column 1"
        account.lines.append(f"Node ids{whose}: {where}.")
    if name is None:
        return GivenNodes(table, np.arange(table.rows))
    return GivenNodes(table, read_ids(table, name), [name])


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


def read_split_files(
    files: Mapping[Split, Path], ids: np.ndarray, home: str, account: Account
) -> GivenSplits:
    given, index = {}, NodeIndex(ids, home)
    account.files |= {file.name for file in files.values()}
    expected = Expected(lambda cells: False, lambda cells: is_number(cells[0]) or index.knows(cells[0]))
    for split, file in files.items():
        table = Table(file, expected)
        name = table.names[0] if len(table.names) == 1 else names.find(names.ID_COLUMNS, table.names)
        if name is None:
            raise InputError(
                f"{file} is not a list of node ids. Write one id a line, or use --split instead."
            )
        table.load({name: index.cell_type})
        given[split] = np.zeros(index.nodes, dtype=bool)
        given[split][index.of_column(table, name)] = True
    return given, f"from {names.listed([file.name for file in files.values()])}"
