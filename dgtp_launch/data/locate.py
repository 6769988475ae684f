"""This module finds what the data flags point at. It reads no data."""

import math
import os
import re
from pathlib import Path

from pydantic import BaseModel

from dgtp_launch.data.infer.layout import (
    holds_edges,
    holds_tables,
    layout_of,
    may_be_keyed,
    schema_file_of,
    with_paths,
)
from dgtp_launch.data.named.catalogue import IN_PIECES, SHAPES
from dgtp_launch.data.names import listed
from dgtp_launch.data.schema import Schema
from dgtp_launch.data.schema_file import load_schema
from dgtp_launch.data.sources import GRAPHS, ending_of, graph_kind, table_stem
from dgtp_launch.data.sources.dgl.config import read_dgl_config
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.limits import MAX_TEXT_FILE_BYTES

OGB_SETS = ("ogbn-products", "ogbn-arxiv", "ogbn-papers100M", "ogbn-mag", "ogbl-citation2")
DGL_SETS = ("reddit", "cora", "citeseer", "pubmed")
MIN_GENERATED_NODES = 1000
MAX_SCALE = 1000
MAX_GENERATED_FEATURES = 4096

NAMED = ("demo", "synthetic", "ogb", "dgl-set")
_FORMS = (
    "a folder of tables or a zip of one, a schema, an .npz file, a graph that DGL or PyG saved, or a DGL "
    "partition's JSON; or tables as --edges and --nodes"
)


class Source(BaseModel, frozen=True):
    kind: str
    """One of `NAMED` or of `GRAPHS`; `tables` for --edges; `zip`; or `csv` for other tables in any format."""
    name: str
    """Short, and safe as a file name."""
    path: Path = Path()
    """Absolute, once the data is on the disk."""
    shape: str = ""
    """For a synthetic graph: the data set that it imitates."""
    scale: float = 1.0
    feature_width: int = 0
    """For the synthetic graph that is generated in pieces, as is `feature_dtype`."""
    feature_dtype: str = "float32"
    schema_file: Path | None = None
    """For one of `GRAPHS`."""

    @property
    def may_be_directed(self) -> bool:
        """The others are symmetric by nature, or keep their edges as they are."""
        if self.kind == "dgl-partition":
            return bool(read_dgl_config(self.path).edge_counts)
        return self.kind not in NAMED or (self.kind == "ogb" and self.name != "ogbn-products")

    def declared(self) -> Schema:
        """What its schema says of a file that holds a whole graph."""
        schema = load_schema(self.schema_file) if self.schema_file else Schema()
        folder = (self.schema_file or self.path).parent
        nodes = (
            [with_paths(each, folder) for each in schema.node_data] if schema.declares("node_data") else []
        )
        edges = schema.edge_data if schema.declares("edge_data") else ()
        return schema.model_copy(
            update={"graph_file": str(self.path), "node_data": nodes, "edge_data": edges}
        )


def source_of(options: DataOptions) -> Source:
    if options.nodes is None and options.edges is None:
        return parse_dataset(options.dataset)
    if options.dataset is not None:
        raise InputError("--nodes and --edges take the place of --dataset. Leave out one or the other.")
    if options.edges is None:
        raise InputError("--nodes needs --edges, the table of edges. Add it.")
    path = (options.nodes or options.edges).expanduser().absolute()
    return Source(kind="tables", name=_file_name(path.name.partition(".")[0]), path=path)


def own_files(source: Source, options: DataOptions) -> list[Path]:
    """Every file of the user's whose content decides the graph."""
    from dgtp_launch.data.sources.parts import part_files

    if source.kind in NAMED:
        return []
    try:
        files = [source.path]
        if source.kind in ("csv", "tables"):
            files = [file for path in layout_of(source.path, options).paths() for file in part_files(path)]
        elif source.kind == "dgl-partition":
            config = read_dgl_config(source.path)
            files = config.files() + config.edge_files()
        if source.schema_file:
            listed_too = (file for each in source.declared().node_data for file in each.feature_files)
            files += [source.schema_file, *map(Path, listed_too)]
        files += map(Path, options.feature_files)
        files += part_files(options.examples) if options.examples else []
        for file in files:
            if not file.is_file():
                problem = "is not a regular file" if file.exists() else "does not exist"
                raise InputError(f"{file} {problem}. Check the path.")
            file.open("rb").close()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the data set {source.path}: {error}. Check its files.") from None
    return files


def edge_data_files(source: Source) -> list[Path]:
    """Those of `own_files` that only a job with edge data reads."""
    config = read_dgl_config(source.path) if source.kind == "dgl-partition" else None
    return config.edge_files() if config and not config.edge_counts else []


def parse_dataset(dataset: str | None) -> Source:
    if dataset is None:
        return Source(kind="demo", name="demo")
    word = dataset.strip().lower()
    if not word:
        raise InputError("--dataset is empty. Name a data set, or leave the option out for the demo graph.")
    if word.startswith("synthetic:"):
        return _synthetic(dataset, word.removeprefix("synthetic:"))
    for name in OGB_SETS + DGL_SETS:
        if word == name.lower():
            return Source(kind="ogb" if name in OGB_SETS else "dgl-set", name=name)
    try:
        return _on_disk(dataset)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the data set {dataset}: {reason}. Check the path.") from None


def _synthetic(dataset: str, wish: str) -> Source:
    wish, *settings = wish.split(",")
    word, marked, number = (text.strip() for text in wish.partition("@"))
    shape = next((name for name in SHAPES if name.lower() == word.removeprefix("ogbn-")), None)
    if shape is None:
        raise InputError(f"--dataset {dataset} names no known shape. {suggestion(word, SHAPES)}")
    try:
        scale = float(number) if marked else 1.0
    except ValueError:
        scale = math.nan
    smallest = MIN_GENERATED_NODES / SHAPES[shape].nodes
    if not smallest <= scale <= MAX_SCALE:
        raise InputError(
            f"--dataset {dataset} needs a scale that gives {MIN_GENERATED_NODES:,} nodes or more and is at "
            f"most {MAX_SCALE}. Write, for example, synthetic:{shape}@0.01."
        )
    width, dtype = _generated_features(dataset, shape, settings)
    suffix = "" if (width, dtype) == (SHAPES[shape].feature_width, "float32") else f"-{width}x{dtype}"
    name = _file_name(f"synthetic-{shape}-{scale:g}{suffix}")
    return Source(
        kind="synthetic", name=name, shape=shape, scale=scale, feature_width=width, feature_dtype=dtype
    )


def _generated_features(dataset: str, shape: str, settings: list[str]) -> tuple[int, str]:
    """Their width and their dtype."""
    given = {key.strip(): value.strip() for key, _, value in (each.partition("=") for each in settings)}
    is_known = len(given) == len(settings) and given.keys() <= {"features", "dtype"}
    width, dtype = given.get("features", str(SHAPES[shape].feature_width)), given.get("dtype", "float32")
    is_width = re.fullmatch("[0-9]{1,9}", width) and 1 <= int(width) <= MAX_GENERATED_FEATURES
    if settings and not (shape == IN_PIECES and is_known and is_width and dtype in ("float16", "float32")):
        raise InputError(
            f"--dataset {dataset} has something after a comma that cannot be used. Only "
            f"synthetic:{IN_PIECES} takes settings there: features, from 1 to {MAX_GENERATED_FEATURES:,}, "
            "and dtype, float16 or float32. Write, for example, "
            f"synthetic:{IN_PIECES}@0.01,features=8,dtype=float16."
        )
    return int(width), dtype


def _on_disk(dataset: str) -> Source:
    path = Path(dataset).expanduser().absolute()
    if not path.exists():
        raise _missing(dataset, path)
    if path.is_dir():
        return _folder(dataset, path.resolve())
    if not path.is_file():
        raise InputError(f"{dataset} is not a regular file. Pass {_FORMS}.")
    if path.name.lower() == "meta.yaml":
        return _folder(dataset, path.parent.resolve())
    if schema_file_of(path):
        return _declared(path, path)
    if kind := graph_kind(path):
        return Source(kind=kind, name=_file_name(path.stem), path=path)
    if path.suffix.lower() == ".zip" or ending_of(path.name) in ("graphml", "gexf", "gml", "xlsx"):
        return Source(
            kind="zip" if path.suffix.lower() == ".zip" else "csv", name=_file_name(path.stem), path=path
        )
    if table_stem(path.name) or ending_of(path.name) in ("npy", "adjlist"):
        raise InputError(f"{dataset} is one table. Pass it as --edges FILE, and any nodes as --nodes FILE.")
    if re.search(r"\.(tar(\.\w+)?|tgz|7z|rar)$", path.name.lower()):
        raise InputError(f"{dataset} is an archive. Unpack it, and pass the folder.")
    raise InputError(f"{dataset} is not a form of data set that can be read. Pass {_FORMS}.")


def _declared(schema_file: Path, path: Path) -> Source:
    """`path` is the schema, or its folder."""
    schema, name = load_schema(schema_file), _file_name(path.name if path.is_dir() else path.stem)
    if schema.graph_file is None:
        return Source(kind="csv", name=name, path=path)
    file = schema_file.parent / schema.graph_file
    if not file.is_file() or not (kind := graph_kind(file)):
        problem = f"is none of the kinds {', '.join(GRAPHS)}" if file.is_file() else "does not exist"
        raise schema.error(f"{file} {problem}. Correct graph_file.", "graph_file")
    return Source(kind=kind, name=name, path=file, schema_file=schema_file)


def _folder(dataset: str, path: Path) -> Source:
    if schema_file := schema_file_of(path):
        return _declared(schema_file, path)
    if holds_tables(path):
        return Source(kind="csv", name=_file_name(path.name), path=path)
    files = sorted(path.iterdir())
    configs = [file for file in files if file.suffix.lower() == ".json"]
    # Beside tables, a JSON file is more likely their features or notes than a partition.
    has_parts = any(file.is_dir() and file.name.startswith("part") for file in files)
    if len(configs) == 1 and (has_parts or _mentions_parts(configs[0])):
        return Source(kind="dgl-partition", name=_file_name(configs[0].stem), path=configs[0])
    if holds_edges(path) or may_be_keyed(path):
        return Source(kind="csv", name=_file_name(path.name), path=path)
    raise InputError(
        f"The folder {dataset} has no meta.yaml, edges.csv or train.txt (or .tsv, .parquet). "
        f"It has: {listed([file.name for file in files])}. Pass {_FORMS}."
    )


def _mentions_parts(config: Path) -> bool:
    with config.open("rb") as file:
        return b'"num_parts"' in file.read(MAX_TEXT_FILE_BYTES)


def _missing(dataset: str, path: Path) -> InputError:
    if os.sep in dataset or (path.suffix and "@" not in dataset):
        return InputError(f"The data set {dataset} does not exist. Check the path.")
    known = [*OGB_SETS, *DGL_SETS, "synthetic:products@0.1"]
    return InputError(f"--dataset {dataset} is neither a known name nor a file. {suggestion(dataset, known)}")


def _file_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text)[:48].strip("._-") or "graph"
