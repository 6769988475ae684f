"""A layout says which files hold a graph's tables: by the flags, a schema, or their names."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from dgtp_launch.data import names
from dgtp_launch.data.schema import EdgeTable, NodeTable, Schema, TableSchema, with_types
from dgtp_launch.data.schema_file import load_schema
from dgtp_launch.data.sources import table_stem
from dgtp_launch.spec.data.dataset import DataOptions, Split
from dgtp_launch.spec.errors import InputError

# A file of one of these kinds is preferred to a copy of it in another.
_COMMON = re.compile(r".*\.(csv|tsv|tab|txt|edges|edgelist|parquet|pq)(\.gz)?", re.IGNORECASE)
_LINK_FORMS = ("{}", *names.LINK_FORMS, "{}_triples")
Declared = TypeVar("Declared", bound=TableSchema)


@dataclass(frozen=True)
class Layout:
    schema: Schema
    """With every table's type and whole path."""
    schema_file: Path | None = None
    split_files: dict[Split, Path] = field(default_factory=dict)
    """Lists of node ids that lie in the folder."""
    other_files: list[str] = field(default_factory=list)
    lacks_keys: bool = False
    """Whether it is a bare folder of tables, whose keys are yet to be found."""

    def paths(self) -> list[Path]:
        nodes = self.schema.node_data
        tables = [each.file_name for each in (*nodes, *self.schema.edge_data)]
        listed = [file for each in nodes for file in (*each.split_files.values(), *each.feature_files)]
        return [
            *filter(None, [self.schema_file]),
            *map(Path, tables),
            *self.split_files.values(),
            *map(Path, listed),
        ]


def holds_tables(folder: Path) -> bool:
    return bool(_find(folder, "meta.yaml")) or all(_candidates(folder, role) for role in names.TABLE_STEMS)


def holds_edges(folder: Path) -> bool:
    return bool(_candidates(folder, "edges") or split_edge_files(folder))


def may_be_keyed(folder: Path) -> bool:
    return len(_tables(folder)) > 1 and not (_find(folder, "meta.yaml") or holds_edges(folder))


def schema_file_of(path: Path) -> Path | None:
    return (
        _find(path, "meta.yaml")
        if path.is_dir()
        else path
        if path.suffix.lower() in (".yaml", ".yml")
        else None
    )


def layout_of(path: Path, options: DataOptions) -> Layout:
    """From --nodes and --edges, or else from `path`: a folder, a schema, or one file of nodes and edges."""
    schema_file = None if options.edges else schema_file_of(path)
    if options.edges or not (schema_file or path.is_dir()):
        nodes, edges = (options.nodes, options.edges) if options.edges else (path, path)
        schema = with_types(Schema())
        given = [_at(schema.node_data[0], nodes.expanduser())] if nodes else []
        return Layout(
            schema.model_copy(
                update={"node_data": given, "edge_data": [_at(schema.edge_data[0], edges.expanduser())]}
            )
        )
    if path.is_dir() and may_be_keyed(path):
        examples = options.examples and options.examples.resolve()
        tables = [
            NodeTable(file_name=str(file), ntype=stem)
            for file, stem in _tables(path).items()
            if file.resolve() != examples and file.suffix != ".txt"
        ]
        return Layout(Schema(node_data=tuple(tables), edge_data=()), lacks_keys=True)
    folder, schema = (
        path if path.is_dir() else path.parent,
        load_schema(schema_file) if schema_file else Schema(),
    )
    if not schema.declares("node_data") and not _candidates(folder, "nodes"):
        schema = schema.model_copy(update={"node_data": ()})
    schema = with_types(schema)
    node_tables = [
        with_paths(_at(table, _locate(folder, table, "nodes")), folder) for table in schema.node_data
    ]
    edge_tables = _edge_tables(folder, schema, may_be_split=options.task == "link" or not node_tables)
    read = {Path(each.file_name) for each in (*node_tables, *edge_tables)}
    others = {stem: file for file, stem in _tables(folder).items() if file not in read and path.is_dir()}
    lists = [stem for stem, file in others.items() if _COMMON.fullmatch(file.name)]
    splits = {split: others[stem] for split, stem in names.by_split(names.NODE_SPLIT_FORMS, lists).items()}
    rest = [file for file in others.values() if file not in splits.values() and file.suffix != ".txt"]
    is_of_nodes = options.task != "link" and not (options.edge_label or options.examples)
    if is_of_nodes and not node_tables and not schema_file and len(rest) == 1:
        node_tables = [
            _at(NodeTable(ntype=schema.node_types[0]), rest[0])
        ]  # Nothing else can have the labels.
    read |= {Path(each.file_name) for each in node_tables} | {options.examples or folder}
    unread = [*others.values(), *(folder.glob("*.npy") if path.is_dir() else ())]
    schema = schema.model_copy(update={"node_data": node_tables, "edge_data": edge_tables})
    return Layout(schema, schema_file, splits, sorted(file.name for file in unread if file not in read))


def _at(table: Declared, path: Path, **more: object) -> Declared:
    return table.model_copy(update={"file_name": str(path)} | more)


def with_paths(table: NodeTable, folder: Path) -> NodeTable:
    """The files that it lists beside its own count from the schema's folder."""

    def found(key: str, name: str) -> str:
        if not (file := _find(folder, name)):
            raise table.error(f"{folder} has no file {name}. Add it, or correct {key}.", key)
        return str(file)

    paths = {
        "feature_files": [found("feature_files", name) for name in table.feature_files],
        "split_files": {split: found("split_files", name) for split, name in table.split_files.items()},
    }
    return table.model_copy(update={key: each for key, each in paths.items() if each})


def _edge_tables(folder: Path, schema: Schema, may_be_split: bool) -> list[EdgeTable]:
    is_unnamed = len(schema.edge_data) == 1 and not (first := schema.edge_data[0]).declares("file_name")
    if (
        may_be_split
        and is_unnamed
        and not _candidates(folder, "edges")
        and (files := split_edge_files(folder))
    ):
        return [
            _at(first, file, split=split, negatives=are_false) for (split, are_false), file in files.items()
        ]
    return [_at(table, _locate(folder, table, "edges")) for table in schema.edge_data]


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
    """Each file or folder of parts, with its name before the ending."""
    found: dict[Path, str] = {}
    for file in sorted(folder.iterdir(), key=lambda file: (not _COMMON.fullmatch(file.name), file.name)):
        is_folder = file.is_dir() and any(
            names.plain(file.name) in each for each in names.TABLE_STEMS.values()
        )
        stem = file.name if is_folder else table_stem(file.name)
        if stem and not stem.startswith(".") and (_COMMON.fullmatch(file.name) or stem not in found.values()):
            found[file] = stem
    return found


def _candidates(folder: Path, role: str) -> list[Path]:
    """`nodes.tsv`, or failing that `cora_nodes.tsv`."""
    stems = {file: names.plain(stem).replace(".", "_") for file, stem in _tables(folder).items()}
    exact = [file for file, stem in stems.items() if stem in names.TABLE_STEMS[role]]
    kinds = [exact, [file for file, stem in stems.items() if stem.endswith(f"_{role}")]]
    common = [[file for file in files if _COMMON.fullmatch(file.name)] for files in kinds]
    return next(filter(None, common + kinds), [])


def _locate(folder: Path, table: TableSchema, role: str) -> Path:
    if file := _find(folder, table.file_name):
        return file
    if re.search(r"[*?]", table.file_name):
        return folder / table.file_name
    found = [] if table.declares("file_name") else _candidates(folder, role)
    if len(found) > 1:
        raise InputError(
            f"{folder} has several files that could be the {role}: {names.listed([f.name for f in found])}. "
            "Choose with --nodes and --edges."
        )
    if not found:
        raise table.error(
            f"{folder} has no file {table.file_name}. Add it, or correct file_name.", "file_name"
        )
    return found[0]


def _find(folder: Path, name: str) -> Path | None:
    """A folder from Windows or macOS may spell a name in another case, or with backslashes."""
    path = folder / name.replace("\\", "/")
    if path.exists() and path != folder:
        return path
    siblings = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    return next(
        (file for file in siblings if file.name.lower() == path.name.lower() and file.is_file()), None
    )
