"""Which files hold a graph's tables: by their names in a folder, or by DGL's meta.yaml."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.tables.meta import EdgeTable, Meta, NodeTable, with_types
from dgtp_launch.spec.data.dataset import DataOptions, Split
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.yamlfile import load_yaml

_TABLE = re.compile(r"(.*?)\.(csv|tsv|tab|txt|edges|edgelist|parquet|pq)(\.gz)?", re.IGNORECASE)
_STEMS = {
    "nodes": ("nodes", "node", "vertices", "node_list", "nodelist"),
    "edges": ("edges", "edge", "edge_list", "edgelist", "links", "relationships"),
}
_LINK_FORMS = ("{}", *names.LINK_FORMS, "{}_triples")


@dataclass(frozen=True)
class NodeFile:
    path: Path
    declared: NodeTable


@dataclass(frozen=True)
class EdgeFile:
    path: Path
    declared: EdgeTable
    split: Split | None = None
    """Where the whole file is one split."""
    is_negative: bool = False


@dataclass(frozen=True)
class Layout:
    nodes: list[NodeFile]
    edges: list[EdgeFile]
    meta_file: Path | None = None
    separator: str = ","
    split_files: dict[Split, Path] = field(default_factory=dict)
    """Lists of node ids."""
    other_files: list[str] = field(default_factory=list)

    def files(self) -> list[Path]:
        tables = [each.path for each in self.nodes] + [each.path for each in self.edges]
        return [*filter(None, [self.meta_file]), *tables, *self.split_files.values()]

    @property
    def node_types(self) -> list[str]:
        """Those with a table, and then those that only edges mention."""
        mentioned = (name for each in self.edges for name in each.declared.etype[::2])
        return list(dict.fromkeys([*(each.declared.ntype for each in self.nodes), *mentioned]))


def is_table(name: str) -> bool:
    return bool(_TABLE.fullmatch(name))


def holds_tables(folder: Path) -> bool:
    return bool(_find(folder, "meta.yaml")) or all(_candidates(folder, role) for role in _STEMS)


def holds_edges(folder: Path) -> bool:
    return bool(_candidates(folder, "edges") or split_edge_files(folder))


def layout_of(path: Path, options: DataOptions) -> Layout:
    """From --nodes and --edges, or else from the folder `path`."""
    if options.edges:
        meta = with_types(Meta(), path)
        given = [NodeFile(options.nodes.expanduser(), meta.node_data[0])] if options.nodes else []
        return Layout(given, [EdgeFile(options.edges.expanduser(), meta.edge_data[0])])
    meta_file = _find(path, "meta.yaml")
    meta = load_yaml(meta_file, "meta file", Meta) if meta_file else Meta()
    if "node_data" not in meta.model_fields_set and not _candidates(path, "nodes"):
        meta = meta.model_copy(update={"node_data": ()})
    meta = with_types(meta, meta_file or path)
    nodes = [NodeFile(_locate(path, table, "nodes"), table) for table in meta.node_data]
    edges = _edge_files(path, meta, may_be_split=options.task == "link" or not nodes)
    read = {each.path for each in nodes} | {each.path for each in edges}
    others = {stem: file for file, stem in _tables(path).items() if file not in read}
    splits = {split: others[stem] for split, stem in names.by_split(names.NODE_SPLIT_FORMS, others).items()}
    unread = [
        file.name for file in sorted(path.iterdir()) if file in others.values() or file.suffix == ".npy"
    ]
    return Layout(nodes, edges, meta_file, meta.separator, splits, unread)


def _edge_files(folder: Path, meta: Meta, may_be_split: bool) -> list[EdgeFile]:
    first = meta.edge_data[0]
    is_unnamed = len(meta.edge_data) == 1 and "file_name" not in first.model_fields_set
    if (
        may_be_split
        and is_unnamed
        and not _candidates(folder, "edges")
        and (files := split_edge_files(folder))
    ):
        return [EdgeFile(file, first, split, is_negative) for (split, is_negative), file in files.items()]
    return [EdgeFile(_locate(folder, table, "edges"), table) for table in meta.edge_data]


def split_edge_files(folder: Path) -> dict[tuple[Split, bool], Path]:
    """`train.txt` and its like, by split and by whether they hold negatives. All may share a prefix."""
    stems = {file: names.plain(stem).replace(".", "_") for file, stem in _tables(folder).items()}
    prefixes = {stem.removesuffix("train") for stem in stems.values() if stem.endswith("_train")}
    for prefix in ["", *prefixes] if len(prefixes) == 1 else [""]:
        rests = {file: stem.removeprefix(prefix) for file, stem in stems.items() if stem.startswith(prefix)}
        found: dict[tuple[Split, bool], Path] = {}
        for is_negative, forms in ((False, _LINK_FORMS), (True, names.NEGATIVE_FORMS)):
            for split, rest in names.by_split(forms, [*rests.values()]).items():
                files = [file for file in rests if rests[file] == rest]
                if len(files) > 1:
                    raise InputError(
                        f"{folder} has several files that could be the {split} edges: "
                        f"{names.listed([file.name for file in files])}. Keep one."
                    )
                found[split, is_negative] = files[0]
        if ("train", False) in found:
            return found
    return {}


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
