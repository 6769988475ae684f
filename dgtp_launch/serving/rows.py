"""A call's new rows and edges are read here, by the run's schema and through its encoders."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.dataset import spelt
from dgtp_launch.data.encoders.base import Encoder
from dgtp_launch.data.encoders.choice import restored
from dgtp_launch.data.encoders.features import encode_rows
from dgtp_launch.data.events.edge_columns import past_labels
from dgtp_launch.data.frames import arrow_table
from dgtp_launch.data.ingest.id_cells import id_text
from dgtp_launch.data.ingest.inputs import EdgeInput
from dgtp_launch.data.ingest.times import read_times
from dgtp_launch.data.schema import Column, EdgeTable, NodeTable, Schema, TableSchema
from dgtp_launch.data.sources.base import ArrowTable, Expected
from dgtp_launch.serving.stored import StoredGraph
from dgtp_launch.spec.data.dataset import FeatureSource
from dgtp_launch.spec.errors import InputError, suggestion


class NewNodes(NamedTuple):
    kind: int
    ids: list[Any]
    features: np.ndarray
    times: np.ndarray | None
    keys: dict[int, list[Any]]
    """For each relation that is a foreign key, the id that each row points to, or None."""
    time_key: int | None
    """The one of those whose row has the time."""


class NewEdges(NamedTuple):
    argument: str
    relations: np.ndarray
    sources: list[Any]
    destinations: list[Any]
    data: np.ndarray
    """As a part's `edge_data`, with zeros in the fields that are made."""
    times: np.ndarray | None


class RowReader:
    def __init__(self, graph: StoredGraph) -> None:
        self._graph, self._types, self._encoding = graph, graph.types, graph.data.encoding
        self._schema = Schema.model_validate(graph.data.table_schema or {"node_data": [], "edge_data": []})
        self._encoders: dict[tuple[object, ...], Encoder] = {}

    def node_type(self, name: object, usual: int | None = None) -> int:
        known = [each.name for each in self._types.node_types]
        if len(known) == 1 or (name is None and usual is not None):
            return usual or 0
        if name not in known:
            problem = "The graph has several node types" if name is None else f"There is no node type {name}"
            raise InputError(f"{problem}. Name one of: {names.listed(known, 50)}.")
        return known.index(name)

    def relation(self, name: object, among: Sequence[int]) -> int:
        if len(self._types.relations) == 1 or (name is None and len(among) == 1):
            return among[0]
        wish = ",".join(name) if isinstance(name, tuple) else name
        found = [n for n in among if wish in (self._types.relations[n].name, spelt(self._types.triple(n)))]
        if len(found) != 1:
            choices = [spelt(self._types.triple(each)) for each in among]
            problem = "There are several relations" if name is None else f"{wish} names no one relation"
            raise InputError(f"{problem}. {suggestion(str(wish or ''), choices)}")
        return found[0]

    def as_id(self, value: object, kind: int) -> Any:
        """7, 7.0 and "7" are one id, spelt as this type's are."""
        value = value.item() if isinstance(value, np.generic) else value
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        text = str(value).strip()
        if self._graph.has_numbers(kind) and text.removeprefix("-").isdecimal():
            return int(text)
        return (
            text
            if text.isascii() or self._graph.find(text, kind) >= 0
            else unicodedata.normalize("NFC", text)
        )

    def nodes(self, given: Any, usual: int | None) -> Iterator[NewNodes]:
        """A frame alone is of the type `usual`."""
        by_type = given if isinstance(given, Mapping) else {} if given is None else {None: given}
        for name, frame in by_type.items():
            kind = self.node_type(name, usual)
            ntype, tables = self._types.node_types[kind].name, self._schema.node_data
            schema = next((each for each in tables if ntype in ("", each.ntype)), NodeTable())
            table = self.table(frame, "nodes" if name is None else f"nodes[{name!r}]", schema)
            if table.rows:
                yield self._nodes(table, schema, kind)

    def edges(self, given: Any, usual: Sequence[int], with_data: bool = True) -> Iterator[NewEdges]:
        """A frame alone is of a relation in `usual`, unless a column names each row's."""
        own = [number for number, each in enumerate(self._types.relations) if not each.is_added]
        by_relation = given if isinstance(given, Mapping) else {} if given is None else {None: given}
        for name, frame in by_relation.items():
            argument = ("edges" if with_data else "pairs") + ("" if name is None else f"[{name!r}]")
            listed = next((t for t in self._schema.edge_data if t.relation_field not in (None, "none")), None)
            table = self.table(_as_frame(frame, argument), argument, listed or EdgeTable())
            column = names.find(
                [names.plain(listed.relation_field or "")] if listed else ["relation"], table.names
            )
            if not table.rows:
                continue
            if name is None and column and len(self._types.relations) > 1:
                words = table.words(column)
                relations = np.array([self.relation(each, own) for each in words.words])[words.codes]
            else:
                relations = np.full(table.rows, self.relation(name, usual if name is None else own))
            yield self._edges(table, relations, column, with_data)

    def table(self, frame: Any, argument: str, schema: TableSchema) -> Table:
        expected = Expected.with_header(self._schema.missing)
        arrow = arrow_table(frame, argument)
        if getattr(getattr(frame, "index", None), "name", None) not in (None, *arrow.column_names):
            arrow = arrow.append_column(str(frame.index.name), pa.array(frame.index))
        table = Table(ArrowTable(Path(argument), arrow), expected)
        for name, column in schema.columns.items():
            if column.missing is not None and name in table.names:
                table.declare_missing(name, column.missing)
        return table

    def times(self, table: Table, name: str | None, stated: str | None) -> np.ndarray:
        if name not in table.names:
            raise table.error(f"there is no column {name}, which has the time. Add it.")
        assert self._types.timeline and name
        usual = "seconds" if self._types.timeline.is_calendar else "number"
        times = read_times(table, name, stated or (None if self._types.timeline.is_calendar else usual))
        if times.is_calendar != self._types.timeline.is_calendar:
            raise table.error(
                f"{name} has other times than in training. Give "
                f"{'dates' if usual == 'seconds' else 'numbers'}."
            )
        return times.values

    def _column_of_ids(self, table: Table, name: str, kind: int) -> list[Any]:
        """With None for an empty cell."""
        texts = (cells.without_gaps(id_text(piece, name), ()) for piece in table.pieces([name]))
        return [
            None if each is None else self.as_id(each, kind) for some in texts for each in some.to_pylist()
        ]

    def _nodes(self, table: Table, schema: NodeTable, kind: int) -> NewNodes:
        usual = (names.plain(schema.node_id_field), *names.ID_COLUMNS, *names.ROW_NUMBERS)
        if (key := names.find(usual, table.names)) is None:
            shown = schema.node_id_field if schema.node_id_field.isidentifier() else "node_id"
            raise table.error(f"there is no column of ids. Add one named {shown}.")
        ids = self._column_of_ids(table, key, kind)
        if None in ids or len(set(ids)) < len(ids):
            row = next(row for row, each in enumerate(ids) if each is None or each in ids[:row])
            raise table.error(f"{key} is empty, or the same as in an earlier row. Give each its own.", row)
        keys, time_key, timed = {}, None, bool(self._types.timeline and schema.time_field)
        for column, other in schema.foreign_keys.items():
            if column not in table.names:
                raise table.error(f"there is no column {column}, which is a foreign key. Add it.")
            relation = self.relation((schema.ntype, column, other), range(len(self._types.relations)))
            keys[relation] = self._column_of_ids(table, column, self.node_type(other))
            time_key = relation if timed and column == schema.time_field else time_key
        times = (
            self.times(table, schema.time_field, schema.time_format) if timed and time_key is None else None
        )
        return NewNodes(kind, ids, self._features(table, kind, key), times, keys, time_key)

    def _features(self, table: Table, kind: int, key: str) -> np.ndarray:
        width, sources = (
            self._types.feature_widths[kind],
            self._encoding.of_type(self._types.node_types[kind].name),
        )
        if not width:
            return np.empty((table.rows, 0), np.float32)
        if not sources:  # A named set's, or a run's of format 1.
            sources = [FeatureSource(name="feat", width=width, fill=[0] * width)]
        return self._encoded(table, sources)

    def _encoded(self, table: Table, sources: Sequence[FeatureSource]) -> np.ndarray:
        """An array or a .npy file of training is a column of lists here, by its name or a usual one."""
        encoders = []
        for source in sources:
            is_matrix = source.kind == "file" or (
                len(sources) == 1 and source.kind == "numbers" and source.width > 1
            )
            usual = (names.plain(source.name), *(*names.FEATURES, *names.MATRIX_FEATURES) * is_matrix)
            name = (
                source.name if source.name in table.names else names.find(usual, table.names) or source.name
            )
            encoders.append(self._encoder(source, name))
        if absent := [each.name for each in encoders if each.name not in table.names]:
            raise table.error(f"there is no column {absent[0]}, which the model was trained on. Add it.")
        return np.concatenate(
            [encode_rows(piece, encoders) for piece in table.pieces([e.name for e in encoders])]
        )

    def _encoder(self, source: FeatureSource, name: str) -> Encoder:
        """Only those for text take long to restore, and so are kept."""
        if source.kind not in ("text", "sentences"):
            return restored(source.model_copy(update={"name": name}))
        if (key := (name, source.vocabulary, source.model, source.width)) not in self._encoders:
            self._encoders[key] = restored(source.model_copy(update={"name": name}))
        return self._encoders[key]

    def _edges(self, table: Table, relations: np.ndarray, column: str | None, with_data: bool) -> NewEdges:
        first, triple = self._types.relations[relations[0]], self._types.triple(int(relations[0]))
        tables = self._schema.edge_data
        schema = next((t for t in tables if len(tables) == 1 or t.etype == triple), EdgeTable())
        free = [name for name in table.names if name != column and not name.startswith("__index")]
        ends = [
            names.find((names.plain(own), *usual), free)
            for own, usual in (
                (schema.src_id_field, names.SOURCES),
                (schema.dst_id_field, names.DESTINATIONS),
            )
        ]
        if None in ends and len(free) != 2:
            raise table.error(
                f"its ends are not known. Name them {schema.src_id_field} and {schema.dst_id_field}."
            )
        ids = []
        for name, kind in zip(free if None in ends else ends, (first.source, first.destination), strict=True):
            ids.append(self._column_of_ids(table, str(name), kind))
            if None in ids[-1]:
                raise table.error(f"{name} is empty. Fill it, or remove this row.", ids[-1].index(None))
        data, times = np.zeros((table.rows, self._types.edge_width), np.float32), None
        if with_data:
            own = self._edge_data(table, schema, int(relations[0]))
            data[:, first.data_width - own.shape[1] : first.data_width] = own
            if self._types.timeline and schema.time_field not in (
                None,
                schema.src_id_field,
                schema.dst_id_field,
            ):
                times = self.times(table, schema.time_field, schema.time_format)
        return NewEdges(table.origin, relations, ids[0], ids[1], data, times)

    def _edge_data(self, table: Table, schema: EdgeTable, relation: int) -> np.ndarray:
        by_edges, past = self._encoding.by_edges, self._encoding.past_label
        sources = {each.name: each for each in by_edges.get("", by_edges.get(",".join(schema.etype), []))}
        sources = sources or {each.name: each for own in by_edges.values() for each in own}
        found = [np.empty((table.rows, 0), np.float32)]
        for field in (each for each in self._types.relations[relation].fields if not each.is_made):
            if field.is_past_label and past:
                found.append(self._past_labels(table, past))
            else:
                raw = FeatureSource(name=field.name, width=field.width, fill=[0] * field.width)
                found.append(self._encoded(table, [sources.setdefault(field.name, raw)]))
        return np.hstack(found)

    def _past_labels(self, table: Table, source: FeatureSource) -> np.ndarray:
        """New edges need not have the column, since their labels are rarely known."""
        columns = [source.name] if source.name in table.names else source.name.split(",")
        if not set(columns) <= set(table.names) or any(table.kind(name) == "empty" for name in columns):
            return np.zeros((table.rows, source.width), np.float32)
        schema = EdgeTable(columns=dict.fromkeys(columns, Column(role="label")))
        (values,) = past_labels(
            EdgeInput(schema, table, ""), source, self._graph.job.data, Account()
        ).values()
        return values


def _as_frame(given: Any, argument: str) -> Any:
    """Pairs of ids may be a plain list, or an array of two columns."""
    if not isinstance(given, list | tuple | np.ndarray) or any(isinstance(each, Mapping) for each in given):
        return given
    if any(isinstance(each, str) or not hasattr(each, "__len__") or len(each) != 2 for each in given):
        raise InputError(f"{argument} is a list, so each item must be a pair: (source, destination).")
    ends = (
        [str(each[end].item() if hasattr(each[end], "item") else each[end]) for each in given]
        for end in (0, 1)
    )
    return pa.table([pa.array(each, pa.string()) for each in ends], ["source", "destination"])
