"""GraphML, GEXF, GML and adjacency lists are read whole by NetworkX, as a table of nodes or of edges."""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pyarrow as pa

from dgtp_launch.data.room import require_memory
from dgtp_launch.data.sources import compression, ending_of
from dgtp_launch.data.sources.base import ArrowTable, Expected, edge_table
from dgtp_launch.spec.errors import InputError

_MEMORY_PER_FILE_BYTE = 40


def _graph(path: Path) -> Any:
    start, content = compression.first_bytes(path), compression.seekable(path)
    require_memory(_MEMORY_PER_FILE_BYTE * content.stat().st_size, f"Reading {path}")
    if ending_of(path.name) == "adjlist":
        name, read = "an adjacency list", lambda file: nx.read_adjlist(file, create_using=nx.DiGraph)
    elif b"<graphml" in start or b"<gexf" in start:
        name, read = ("GraphML", nx.read_graphml) if b"<graphml" in start else ("GEXF", nx.read_gexf)
    else:
        name, read = "GML", lambda file: nx.read_gml(file, label=None)
    try:
        with content.open("rb") as file:
            return read(file)
    except Exception as error:  # A damaged file raises whatever its parser happens to.
        raise InputError(
            f"Cannot read {path} as {name}: {str(error)[:200]}. Mend it, or save it as CSV."
        ) from None


def _columns(rows: list[dict[str, Any]], taken: tuple[str, ...]) -> dict[str, Any]:
    """As text, since an attribute's type may differ from row to row."""
    keys = dict.fromkeys(key for row in rows for key in row if key not in taken)
    return {key: pa.array([str(row.get(key, "")) for row in rows], pa.string()) for key in keys}


def open_file(path: Path, expected: Expected) -> ArrowTable:
    graph = _graph(path)
    ids = [str(node) for node in graph]
    if expected.subject != "edges":
        attributes = [graph.graph.get("node_default", {}) | each for each in graph.nodes.values()]
        return ArrowTable(
            path, pa.table({"node_id": pa.array(ids, pa.string())} | _columns(attributes, ("node_id",)))
        )
    edges = list((graph if graph.is_directed() else graph.to_directed(as_view=True)).edges(data=True))
    ends = (pa.array([str(edge[end]) for edge in edges], pa.string()) for end in (0, 1))
    attributes = [graph.graph.get("edge_default", {}) | edge[2] for edge in edges]
    table = edge_table(path, *ends, **_columns(attributes, ("source", "target", "path")))
    table.nodes = [np.array(ids, dtype=object)] * 2
    return table
