"""Each format has one module here, which gives a file's cells or arrays and knows nothing of their meaning.

To add a format, write its module and give it a line in `TABLES` or `GRAPHS`. A module is imported only when
a file needs it.
"""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from dgtp_launch.spec.errors import InputError

if TYPE_CHECKING:
    from dgtp_launch.data.columns.arrays import Arrays
    from dgtp_launch.data.sources.base import Bundle, Expected, TableFile


@dataclass(frozen=True)
class Format:
    module: str
    endings: str = ""
    """Those that name such a file in a folder."""
    start: bytes | None = None
    """A pattern for its first bytes, once it is unpacked. Without one, the ending decides."""

    def fits(self, name: str, start: bytes) -> bool:
        return (
            bool(re.match(self.start, start, re.S)) if self.start else ending_of(name) in self.endings.split()
        )


TABLES = (
    Format("parquet", "parquet pq", rb"PAR1"),
    Format("feather", "feather arrow", rb"ARROW1"),
    Format("excel", "xlsx", rb"PK\x03\x04.*(\[Content_Types\]|xl/|docProps/|_rels/)"),
    Format("npy", "", rb"\x93NUMPY"),
    Format("matrix_market", "mtx", rb"(\xef\xbb\xbf)?%%MatrixMarket"),
    Format("json_lines", "", rb'(\xef\xbb\xbf)?\s*\{\s*"'),
    Format(
        "networkx_files",
        "",
        rb"(\xef\xbb\xbf)?\s*<.*<(graphml|gexf)|(Creator[^\n]*\n|Version[^\n]*\n|\s)*graph\s*\[",
    ),
    Format("networkx_files", "adjlist"),
    Format("json_lines", "jsonl ndjson"),
    Format("delimited", "csv tsv tab txt edges edgelist", rb".*"),
)
"""Each module has `open_file(path, expected) -> TableFile`. The first that fits reads a file."""

GRAPHS = {
    "dgl-graph": Format("dgl.saved_graph", start=re.escape(bytes.fromhex("3fa1b446f04f2edd"))),
    "dgl-partition": Format("dgl.partition", "json"),
    "npz": Format("npz", "npz"),
    "pyg": Format("pyg", "pt pth"),
    "matlab": Format("matlab", "mat"),
}
"""Files that hold a whole graph. Each module has `read(path, with_edge_data) -> Arrays | Bundle`."""

_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as .xlsx or as CSV",
    rb"\x89HDF": "an HDF5 file. Save its tables as Parquet, or its arrays with numpy.savez",
    rb"SQLite format": "an SQLite database. Export its tables as CSV or Parquet",
    rb"\x80[\x02-\x05]": "a pickle, and loading one could run code. Save it as Parquet or with numpy.savez",
    rb"MATLAB \d": "a MATLAB file. Give it as --dataset",
    rb"7z\xbc\xaf|Rar!|.{257}ustar *\0": "an archive. Unpack it",
    rb"ORC[^\t-~]|Obj\x01": "an ORC or Avro file. Save it as Parquet",
    rb'\s*\[\s*[\[{"]|\s*\{\s*\n': "one JSON document. Save it as JSON Lines, one object a line",
    rb"\s*<(\?xml|!DOCTYPE|html)": "XML or a web page. Check that it is the right file, or save it as CSV",
    rb"(?i)\s*\*(vertices|network)": "in Pajek's format. Save it as GraphML with NetworkX",
    rb"\s*(strict )?(di)?graph[^\n,]*\{": "in Graphviz's format. Save it as GraphML with NetworkX",
}
_PACKED = re.compile(r"\.(gz|bz2|xz|zst|zstd|zip)$", re.IGNORECASE)


def ending_of(name: str) -> str:
    """In lower case, and without that of its compression."""
    return Path(_PACKED.sub("", name)).suffix[1:].lower()


def table_stem(name: str) -> str | None:
    """What stands before the ending, if that is a table's."""
    is_table = any(ending_of(name) in each.endings.split() for each in TABLES)
    return _PACKED.sub("", name).rpartition(".")[0] if is_table else None


def open_table(path: Path, expected: "Expected") -> "TableFile":
    """`path` may also be a folder of parts, or a pattern for them."""
    from dgtp_launch.data.sources import compression, parts

    if not path.is_file():
        return parts.Parts(path, expected)
    start = compression.first_bytes(path)
    chosen = next(each for each in TABLES if each.fits(path.name, start))
    for pattern, what in _UNREAD.items() if chosen.module == "delimited" else ():
        if re.match(pattern, start, re.S):
            raise InputError(f"{path} is {what}.")
    return import_module(f"{__name__}.{chosen.module}").open_file(path, expected)


def graph_kind(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
    is_packed = _PACKED.search(path.name)
    return next(
        (kind for kind, each in GRAPHS.items() if each.fits(path.name, start) and not is_packed), None
    )


def read_graph_file(kind: str, path: Path, with_edge_data: bool) -> "Arrays | Bundle":
    return import_module(f"{__name__}.{GRAPHS[kind].module}").read(path, with_edge_data)
