"""Which files hold a graph's tables: by their names in a folder, or by DGL's meta.yaml."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from dgtp_launch.data.readers import names
from dgtp_launch.spec.data.dataset import DataOptions, Split
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.yamlfile import UserModel, load_yaml

_TABLE = re.compile(r"(.*?)\.(csv|tsv|tab|txt|edges|edgelist|parquet|pq)(\.gz)?", re.IGNORECASE)
_STEMS = {
    "nodes": ("nodes", "node", "vertices", "node_list", "nodelist"),
    "edges": ("edges", "edge", "edge_list", "edgelist", "links", "relationships"),
}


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
class Layout:
    nodes_file: Path | None
    """None where the rows of a .npy matrix are the nodes."""
    edges_file: Path
    meta_file: Path | None = None
    meta: Meta = field(default_factory=Meta)
    split_files: dict[Split, Path] = field(default_factory=dict)
    """Lists of node ids."""
    other_files: list[str] = field(default_factory=list)

    def files(self) -> list[Path]:
        listed = self.meta_file, self.nodes_file, self.edges_file, *self.split_files.values()
        return [file for file in listed if file]


def is_table(name: str) -> bool:
    return bool(_TABLE.fullmatch(name))


def holds_tables(folder: Path) -> bool:
    return bool(_find(folder, "meta.yaml")) or all(_candidates(folder, role) for role in _STEMS)


def layout_of(path: Path, options: DataOptions) -> Layout:
    """From --nodes and --edges, or else from the folder `path`."""
    if options.edges:
        return Layout(options.nodes and options.nodes.expanduser(), options.edges.expanduser())
    meta_file = _find(path, "meta.yaml")
    meta = load_yaml(meta_file, "meta file", Meta) if meta_file else Meta()
    if len(meta.node_data) != 1 or len(meta.edge_data) != 1:
        raise InputError(
            f"{meta_file} lists {len(meta.node_data)} node and {len(meta.edge_data)} edge files. A "
            "heterogeneous graph cannot be trained. List one file of nodes and one of edges."
        )
    nodes, edges = _locate(path, meta.node_data[0], "nodes"), _locate(path, meta.edge_data[0], "edges")
    others = {stem: file for file, stem in _tables(path).items() if file not in (nodes, edges)}
    splits = {split: others[stem] for split, stem in names.by_split(names.NODE_SPLIT_FORMS, others).items()}
    unread = [
        file.name for file in sorted(path.iterdir()) if file in others.values() or file.suffix == ".npy"
    ]
    return Layout(nodes, edges, meta_file, meta, splits, unread)


def _tables(folder: Path) -> dict[Path, str]:
    """Each with its name before the ending."""
    matches = {file: _TABLE.fullmatch(file.name) for file in sorted(folder.iterdir())}
    return {file: match[1] for file, match in matches.items() if match and not file.name.startswith(".")}


def _candidates(folder: Path, role: str) -> list[Path]:
    """`nodes.tsv`, or failing that `cora_nodes.tsv`."""
    stems = {file: names.plain(stem).replace(".", "_") for file, stem in _tables(folder).items()}
    exact = [file for file, stem in stems.items() if stem in _STEMS[role]]
    return exact or [file for file, stem in stems.items() if stem.endswith(f"_{role}")]


def _locate(folder: Path, table: NodeTable | EdgeTable, role: str) -> Path:
    if file := _find(folder, table.file_name):
        return file
    found = [] if "file_name" in table.model_fields_set else _candidates(folder, role)
    if len(found) > 1:
        raise InputError(
            f"{folder} has several files that could be the {role}: {names.listed([f.name for f in found])}. "
            "Choose with --nodes and --edges."
        )
    if not found:
        raise InputError(
            f"{folder} has no file {table.file_name}. Add it, or correct file_name in meta.yaml."
        )
    return found[0]


def _find(folder: Path, name: str) -> Path | None:
    """A folder from Windows or macOS may spell a name in another case, or with backslashes."""
    path = folder / name.replace("\\", "/")
    if path.is_file():
        return path
    siblings = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    return next(
        (file for file in siblings if file.name.lower() == path.name.lower() and file.is_file()), None
    )
