"""From the files that users bring to a checked graph."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dgtp_launch.data.graph import Graph
    from dgtp_launch.data.sources import Source
    from dgtp_launch.spec.data.dataset import DataOptions

# Each module has `read(path, options) -> Graph`, and is imported only when it is needed.
_READERS = {
    "npz": "npz",
    "csv": "tables.graph",
    "tables": "tables.graph",
    "dgl-graph": "dgl.saved_graph",
    "dgl-partition": "dgl.partition",
}


def read_graph(source: "Source", options: "DataOptions") -> "Graph":
    """The graph of a data set that the user brings, with its `reading`."""
    return import_module(f"{__name__}.{_READERS[source.kind]}").read(source.path, options)
