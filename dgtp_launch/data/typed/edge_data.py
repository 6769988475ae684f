"""The edges' weights and features: from the user's columns to `float32` rows beside a graph's edges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dgtp_launch.data.arrays import edge_chunks
from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import EdgeField
from dgtp_launch.spec.errors import InputError

WEIGHTS = ("weight", "weights", "edge_weight", "edge_weights", "w")
_EXACT_INTEGERS = 1 << 24


@dataclass(frozen=True)
class EdgeData:
    fields: list[EdgeField]
    values: np.ndarray
    """[edges, width] float32."""
    left_out: list[str] = field(default_factory=list)
    """Columns that hold anything but finite numbers."""


def edge_data_of(columns: Mapping[str, np.ndarray], edges: int) -> EdgeData:
    """Each column has a row for each edge. Only one of an integer dtype is `is_integer`."""
    kept, left_out = {}, []
    for name, column in columns.items():
        if column.dtype.kind in "biuf" and column.ndim and len(column) == edges and all(column.shape[1:]):
            with np.errstate(over="ignore"):
                values = column.astype(np.float32).reshape(edges, int(np.prod(column.shape[1:])))
            if np.isfinite(values).all():
                kept[name] = values
                continue
        left_out.append(name)
    weight = names.find(WEIGHTS, [name for name, values in kept.items() if values.shape[1] == 1])
    fields = [
        EdgeField(
            name=name, width=values.shape[1], is_weight=name == weight, is_integer=_is_integer(columns[name])
        )
        for name, values in kept.items()
    ]
    return EdgeData(fields, np.hstack([np.empty((edges, 0), np.float32), *kept.values()]), left_out)


def _is_integer(column: np.ndarray) -> bool:
    if column.dtype.kind == "f":
        return False
    return max(int(column.max(initial=0)), -int(column.min(initial=0))) <= _EXACT_INTEGERS


def wanted_data(
    data: EdgeData | None, edges: int, options: DataOptions, trained: Sequence[EdgeField] | None, what: str
) -> EdgeData:
    """What the job takes of `data`: the `trained` fields in their order, if it has a trained model."""
    if data is None or not options.edge_data:
        data = edge_data_of({}, edges)
    if trained is None:
        return data
    starts = np.cumsum([0, *(each.width for each in data.fields)])
    given = {each.name: data.values[:, starts[i] : starts[i + 1]] for i, each in enumerate(data.fields)}
    columns = [np.empty((edges, 0), np.float32)]
    for each in trained:
        values = given.get(each.name) if edges else np.empty((0, each.width), np.float32)
        if values is None or values.shape[1] != each.width or (each.is_integer and (values % 1).any()):
            kind = f"{each.width} {'whole' if each.is_integer else 'finite'} number{'s' * (each.width > 1)}"
            raise InputError(
                f"The model was trained with {each.name} on {what}, as {kind} for each edge, and this graph "
                "does not have that. Give its edges the same columns as in training."
            )
        columns.append(values)
    return EdgeData(list(trained), np.hstack(columns))


def with_edge_data(graph: Graph, pairs: np.ndarray, data: EdgeData | None, options: DataOptions) -> Graph:
    """The last step for a graph of one relation, which was made of `pairs`. `data` has a row for each pair.

    An edge takes the first row that lists it, or else the first that lists its reverse. A self-loop that
    none lists has the weight 1, and zeros otherwise.
    """
    trained = options.trained_types.relations[0].fields if options.trained_types else None
    data = wanted_data(data, len(pairs), options, trained, "its edges")
    if not data.fields:
        return graph
    codes, firsts = np.unique(pairs[:, 1].astype(np.int64) * graph.nodes + pairs[:, 0], return_index=True)
    loop = np.repeat([each.is_weight for each in data.fields], [each.width for each in data.fields])
    values, done = np.empty((graph.edges, len(loop)), np.float32), 0
    values[:] = loop
    for sources, rows in edge_chunks(graph.indptr, graph.indices) if len(codes) else ():
        for wanted in (sources.astype(np.int64) * graph.nodes + rows, rows * graph.nodes + sources):
            places = np.searchsorted(codes, wanted) % len(codes)
            found = np.flatnonzero(codes[places] == wanted)
            values[done + found] = data.values[firsts[places[found]]]
        done += len(rows)
    relation = graph.types.relations[0].model_copy(update={"fields": data.fields})
    schema = graph.types.model_copy(update={"relations": [relation]})
    line = f"Edge data for the model: {listed_fields(data.fields)}."
    if repeats := len(pairs) - len(codes):
        line += f" {repeats_line(repeats, True)}"
    reading = graph.reading and graph.reading.model_copy(
        update={"types": schema, "lines": [*graph.reading.lines, line]}
    )
    return replace(graph, edge_data=values, schema=schema, reading=reading)


def listed_fields(fields: Sequence[EdgeField]) -> str:
    def told(each: EdgeField) -> str:
        return each.name + (f" ({each.width:,} wide)" if each.width > 1 else "")

    return names.listed([told(each) for each in fields])


def repeats_line(repeats: int, with_data: bool) -> str:
    kept = ", with the data of the first" if with_data else ""
    return f"A repeated edge counts once{kept}: {repeats:,} left out."
