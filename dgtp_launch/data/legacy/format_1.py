"""The partitions that release 0.1.0 cached, in format 1.

How that release named and keyed a data set is frozen here, whatever today's readers make of the same files.
"""

import hashlib
import json
import re
from contextlib import suppress
from pathlib import Path

from dgtp_launch.data import cache
from dgtp_launch.data.fingerprint import fingerprint
from dgtp_launch.data.locate import Source, parse_dataset
from dgtp_launch.data.named.public import release_of
from dgtp_launch.data.sources.dgl.config import read_dgl_config
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Reading
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.yamlfile import plain_key, read_yaml
from dgtp_launch.spec.progress import Progress

_NAMES = ("ogbn-products", "ogbn-arxiv", "ogbn-papers100m", "reddit", "cora", "citeseer", "pubmed")


def find_released(
    options: DataOptions, parts: int, data_dir: Path, progress: Progress
) -> tuple[Partition, Path] | None:
    """By `dataset` and `directed`, the only options that it had. Files are hashed, and no more."""
    if options.nodes or options.edges:
        return None
    with suppress(InputError, OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError):
        source, files = _source_and_files(options.dataset, data_dir)
        stem = f"{source.name}-{parts}-"
        if not any((data_dir / "partitions").glob(f"{stem}*")):
            return None
        kept_direction = source.kind in ("npz", "csv") or source.name in ("ogbn-arxiv", "ogbn-papers100M")
        place = str(source.path.resolve()) if source.kind == "dgl-partition" else ""
        hashes = fingerprint(files, data_dir / "hashes", progress)
        recipe = [1, source.kind, source.scale, options.directed and kept_direction, place, hashes]
        folder = (
            data_dir / "partitions" / (stem + hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:16])
        )
        if partition := cache.intact_partition(folder):
            return partition, folder
    return None


def reading_of(partition: Partition, origin: str) -> Reading:
    """For a named set, which is read as it always was. Format 1 kept no reading."""
    train, valid, test = (partition.split_sizes[split] for split in SPLITS)
    lines = [
        f"Graph: {partition.nodes:,} nodes and {partition.edges:,} directed edges.",
        origin,
        f"Features: {partition.feature_width:,} per node.",
        f"Label: {partition.classes:,} classes.",
        f"Split: {train:,} training, {valid:,} validation and {test:,} test nodes, the data set's own.",
    ]
    sizes = partition.model_dump(include={"edges", "feature_width", "classes", "multilabel"})
    return Reading(nodes=partition.nodes, splits=partition.split_sizes, lines=lines, **sizes)


def _source_and_files(dataset: str | None, data_dir: Path) -> tuple[Source, list[Path]]:
    word = (dataset or "").strip().lower()
    if dataset is None or word.startswith("synthetic:"):
        return parse_dataset(dataset), []
    if word in _NAMES:
        source = parse_dataset(dataset)
        release = release_of(source, data_dir)
        return source, [data_dir / release.folder / name for name in release.files]
    path = Path(dataset).expanduser().absolute()
    if path.is_dir() or path.name.lower() == "meta.yaml":
        folder = (path if path.is_dir() else path.parent).resolve()
        present = {file.name.lower(): file for file in folder.iterdir()}
        if "meta.yaml" in present or {"nodes.csv", "edges.csv"} <= present.keys():
            return Source(kind="csv", name=_file_name(folder.name)), _csv_files(folder)
        (path,) = (file for name, file in present.items() if name.endswith(".json"))
    if path.suffix.lower() == ".json":
        source = Source(kind="dgl-partition", name=_file_name(path.stem), path=path)
        return source, read_dgl_config(path).files()
    return Source(kind="npz", name=_file_name(path.stem)), [path]


def _csv_files(folder: Path) -> list[Path]:
    def find(name: str) -> list[Path]:
        path = folder / name.strip().replace("\\", "/")
        spellings = (file for file in sorted(path.parent.iterdir()) if file.name.lower() == path.name.lower())
        return [file for file in (path, *spellings) if file.is_file()][:1]

    def plain(mapping: dict) -> dict:
        return {plain_key(key): value for key, value in mapping.items() if value is not None}

    files = find("meta.yaml")
    meta = plain(read_yaml(files[0], "meta file")) if files else {}
    for noun in ("node", "edge"):
        files += find(plain(meta.get(f"{noun}_data", [{}])[0]).get("file_name", f"{noun}s.csv"))
    return files


def _file_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text)[:48].strip("._-") or "graph"
