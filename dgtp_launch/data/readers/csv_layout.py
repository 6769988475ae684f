"""Which files and columns a folder in DGL's CSV format has, from its meta.yaml."""

from dataclasses import dataclass
from pathlib import Path

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.yamlfile import UserModel, load_yaml


class NodeTable(UserModel):
    file_name: str = "nodes.csv"
    ntype: str = ""
    graph_id_field: str = "graph_id"
    node_id_field: str = "node_id"


class EdgeTable(UserModel):
    file_name: str = "edges.csv"
    etype: tuple[str, ...] = ()
    graph_id_field: str = "graph_id"
    src_id_field: str = "src_id"
    dst_id_field: str = "dst_id"


class Meta(UserModel):
    version: str = ""
    dataset_name: str = ""
    separator: str = ","
    node_data: tuple[NodeTable, ...] = (NodeTable(),)
    edge_data: tuple[EdgeTable, ...] = (EdgeTable(),)
    graph_data: object = None


@dataclass(frozen=True)
class CsvLayout:
    separator: str
    nodes: NodeTable
    edges: EdgeTable
    nodes_file: Path
    edges_file: Path
    meta_file: Path | None

    def files(self) -> list[Path]:
        return [file for file in (self.meta_file, self.nodes_file, self.edges_file) if file]


def read_layout(folder: Path) -> CsvLayout:
    meta_file = _find(folder, "meta.yaml")
    meta = load_yaml(meta_file, "meta file", Meta) if meta_file else Meta()
    if len(meta.node_data) != 1 or len(meta.edge_data) != 1:
        raise InputError(
            f"{meta_file} lists {len(meta.node_data)} node and {len(meta.edge_data)} edge files. A "
            "heterogeneous graph cannot be trained. List one file of nodes and one of edges."
        )

    def locate(name: str) -> Path:
        if file := _find(folder, name):
            return file
        raise InputError(f"{folder} has no file {name}. Add it, or correct file_name in meta.yaml.")

    (nodes,), (edges,) = meta.node_data, meta.edge_data
    return CsvLayout(
        meta.separator, nodes, edges, locate(nodes.file_name), locate(edges.file_name), meta_file
    )


def _find(folder: Path, name: str) -> Path | None:
    """A folder from Windows or macOS may spell a name in another case, or with backslashes."""
    path = folder / name.replace("\\", "/")
    if path.is_file():
        return path
    siblings = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    return next(
        (file for file in siblings if file.name.lower() == path.name.lower() and file.is_file()), None
    )
