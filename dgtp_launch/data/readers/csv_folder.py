"""A graph in DGL's CSV format. DGL's own reader evaluates each cell and fails on most spreadsheets' files."""

import re
import unicodedata
from array import array
from collections import Counter
from pathlib import Path

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.csv_layout import CsvLayout, read_layout
from dgtp_launch.data.readers.csv_table import Table
from dgtp_launch.data.readers.finish import finish_graph
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.dataset import DataOptions, Split
from dgtp_launch.spec.errors import InputError

_NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "none", "null", "-", "\\n"}
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0", ""), False
)
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,18}(\.0*)?", re.ASCII)
_PLAIN_WHOLE_NUMBER = re.compile(r"(0|-?[1-9]\d{0,17})(\.0*)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
_MEMORY_PER_FILE_BYTE = 6


def read_csv_folder(layout: CsvLayout, directed: bool) -> Graph:
    folder = layout.nodes_file.parent
    require_memory(_MEMORY_PER_FILE_BYTE * sum(f.stat().st_size for f in layout.files()), f"Reading {folder}")
    ids, features, labels, masks = _read_nodes(layout)
    original_ids = _typed(ids)
    # In the order of their ids, as in DGL, so that the order of the rows does not matter.
    order = np.argsort(original_ids, kind="stable")
    original_ids = original_ids[order]
    if len(repeated := original_ids[1:][original_ids[1:] == original_ids[:-1]]):
        raise InputError(f"{layout.nodes_file} lists node {repeated[0]} more than once. Keep one row for it.")
    edges = _read_edges(layout, {ids[row]: number for number, row in enumerate(order.tolist())})
    splits = {split: mask[order] for split, mask in masks.items()}
    checker = Checker(str(layout.nodes_file), original_ids)
    return checker.graph(edges, features[order], labels[order], splits, directed)


def _read_nodes(layout: CsvLayout) -> tuple[list[str], np.ndarray, np.ndarray, dict[Split, np.ndarray]]:
    table = Table(layout.nodes_file, [layout.nodes.node_id_field], layout.separator)
    id_column = table.required_column(layout.nodes.node_id_field)
    features, labels = (
        _Numbers(table, wanted, layout.separator) for wanted in (names.FEATURES, names.LABELS)
    )
    mask_columns = {
        split: table.required_column(name)
        for split, name in names.find_splits(table.header, table.path, "column").items()
    }
    graph_column, graphs = table.column(layout.nodes.graph_id_field), set()
    ids: list[str] = []
    masks: dict[Split, list[bool]] = {split: [] for split in mask_columns}
    for row in table.rows():
        if not row[id_column]:
            raise table.error(f"{table.header[id_column]} is empty. Give the node an id.")
        graphs.add(None if graph_column is None else row[graph_column])
        if len(graphs) > 1:
            raise table.error("a second graph starts here, and only one can be trained. Keep one graph.")
        ids.append(row[id_column])
        features.add(row)
        labels.add(row)
        for split, column in mask_columns.items():
            if (flag := _FLAGS.get(row[column].lower())) is None:
                raise table.error(f"{table.header[column]} is {row[column][:40]!r}. Write True or False.")
            masks[split].append(flag)
    if not ids:
        raise InputError(f"{table.path} lists no nodes. Add one row per node.")
    return ids, features.rows(), labels.rows(), {split: np.array(mask) for split, mask in masks.items()}


class _Numbers:
    """Collects a column whose cells are numbers or lists of them. An empty cell becomes NaN."""

    def __init__(self, table: Table, wanted: tuple[str, ...], declared_separator: str) -> None:
        self._table = table
        self._column = table.required_column(*wanted)
        self._name = table.header[self._column]
        # Spreadsheets switch to semicolons where the comma is the decimal mark.
        self._commas_may_be_decimal = table.separator == ";" != declared_separator
        self._values = array("f")
        self._present: list[bool] = []
        self._width = 0

    def add(self, row: list[str]) -> None:
        cell = row[self._column]
        self._present.append(cell.lower() not in _NO_VALUE)
        if not self._present[-1]:
            return
        numbers = self._parse(cell)
        self._width = self._width or len(numbers)
        if len(numbers) != self._width or not numbers:
            raise self._table.error(
                f"{self._name} has {len(numbers)} values, where earlier rows have {self._width}. "
                "Give every node the same number."
            )
        self._values.extend(numbers)

    def _parse(self, cell: str) -> list[float]:
        text = cell.strip("[]() ").rstrip(",").replace("\u2212", "-")
        # "0,5, 1,5" has commas of two kinds.
        if (0 < text.count(", ") < text.count(",") and "." not in text) or (
            self._commas_may_be_decimal and _DECIMAL_COMMA.fullmatch(cell)
        ):
            raise self._table.error(
                f"{self._name} is {cell[:40]!r}, where a comma could be a decimal mark. "
                "Write decimals with a point, and lists as [1, 2]."
            )
        try:
            return list(map(float, text.split(",") if "," in text else text.replace(";", " ").split()))
        except ValueError:
            raise self._table.error(
                f"{self._name} is {cell[:40]!r}, which is not a number or a list of numbers. "
                'Write numbers with a decimal point, as in 3 or "0.1,0.2".'
            ) from None

    def rows(self) -> np.ndarray:
        width = max(self._width, 1)
        rows = np.full((len(self._present), width), np.nan, dtype=np.float32)
        rows[self._present] = np.frombuffer(self._values, dtype=np.float32).reshape(-1, width)
        return rows


def _typed(ids: list[str]) -> np.ndarray:
    """Integers if that loses nothing, as it would for 007."""
    if all(map(_PLAIN_WHOLE_NUMBER.fullmatch, ids)):
        return np.array([int(text.partition(".")[0]) for text in ids], dtype=np.int64)
    return np.array(ids)


def _loose(node_id: str) -> str:
    """What an id stays through other tools, which write 7.0 for 7, or compose accents differently."""
    if _WHOLE_NUMBER.fullmatch(node_id):
        return str(int(node_id.partition(".")[0]))
    return unicodedata.normalize("NFC", node_id)


class _NodeNumbers(dict[str, int]):
    """By id: as it is written, or else in its loose form if only one node has that."""

    def __init__(self, exact: dict[str, int], table: Table, nodes_file: str) -> None:
        super().__init__(exact)
        loose_ids = list(map(_loose, exact))
        counts = Counter(loose_ids)
        self._loose = {
            key: number for key, number in zip(loose_ids, exact.values(), strict=True) if counts[key] == 1
        }
        self._table = table
        self._nodes_file = nodes_file

    def __missing__(self, node_id: str) -> int:
        if (number := self._loose.get(_loose(node_id))) is None:
            raise self._table.error(
                f"node {node_id[:40]!r} is not in {self._nodes_file}. Add it there, or remove this edge."
            )
        self[node_id] = number
        return number


def _read_edges(layout: CsvLayout, exact_numbers: dict[str, int]) -> np.ndarray:
    fields = layout.edges.src_id_field, layout.edges.dst_id_field
    table = Table(layout.edges_file, fields, layout.separator)
    source, destination = map(table.required_column, fields)
    numbers = _NodeNumbers(exact_numbers, table, layout.nodes_file.name)
    ends = array("q")
    for row in table.rows():
        ends.append(numbers[row[source]])
        ends.append(numbers[row[destination]])
    return np.frombuffer(ends, dtype=np.int64).reshape(-1, 2)


def read(path: Path, options: DataOptions) -> Graph:
    return finish_graph(read_csv_folder(read_layout(path), options.directed), options)
