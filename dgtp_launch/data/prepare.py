"""From `--dataset` to a partition on the disk. Only a cache miss loads torch and DGL, in a child."""

import hashlib
import json
from functools import partial
from pathlib import Path

from dgtp_launch.data import cache
from dgtp_launch.data.fingerprint import fingerprint
from dgtp_launch.data.named.public import obtain
from dgtp_launch.data.partitioning.child import Request, build_in_child
from dgtp_launch.data.readers.csv_layout import read_layout
from dgtp_launch.data.readers.dgl_config import read_dgl_config
from dgtp_launch.data.room import explaining_disk_errors
from dgtp_launch.data.sources import Source, parse_dataset
from dgtp_launch.spec.dataset import DataOptions
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load
from dgtp_launch.spec.limits import MAX_HOSTS
from dgtp_launch.spec.partition import Partition
from dgtp_launch.spec.progress import Progress

# Raise this when the same input should give other arrays, so that old partitions are not reused.
_RECIPE = 1
_SILENT = Progress()


def check_dataset(options: DataOptions) -> None:
    """Refuse an unknown name or a missing file, without reading any data."""
    _own_files(parse_dataset(options.dataset))


def prepare_partition(
    options: DataOptions, parts: int, data_dir: Path, progress: Progress = _SILENT
) -> tuple[Partition, Path]:
    """The manifest, and the folder that holds it and the arrays."""
    if not 1 <= parts <= MAX_HOSTS:
        raise InputError(f"Cannot cut a graph into {parts} parts. Choose from 1 to {MAX_HOSTS}.")
    source, directed = parse_dataset(options.dataset), options.directed
    files = _own_files(source)
    if directed and not source.may_be_directed:
        progress.note(f"--directed changes nothing for {source.name}.")
        directed = False
    data_dir = data_dir.expanduser().absolute()
    with explaining_disk_errors(data_dir):
        partitions = cache.make_private_folder(data_dir / "partitions")
        if source.kind in ("ogb", "dgl-set"):
            downloaded, files = obtain(source, parts, data_dir, progress)
            source = source.model_copy(update={"path": downloaded})
        current_key = partial(_key, source, files, directed, data_dir / "hashes", progress)
        key = current_key()
        folder = partitions / f"{source.name}-{parts}-{key}"
        if partition := cache.intact_partition(folder):
            return partition, folder
        with cache.locked(folder, progress):
            if not cache.intact_partition(folder):
                if folder.exists():
                    progress.note(f"The cached partition {folder} is damaged, so it is made again.")
                with cache.drafting(folder) as draft:
                    request = Request(source=source, parts=parts, directed=directed, folder=draft)
                    build_in_child(request, partitions / f"{folder.name}.log", progress)
                    if current_key() != key:
                        raise InputError(f"{source.path} changed while it was read. Run the command again.")
        return load(Partition, folder / cache.MANIFEST), folder


def _own_files(source: Source) -> list[Path]:
    """The files of a data set that the user brings."""
    try:
        if source.kind == "csv":
            return read_layout(source.path).files()
        if source.kind == "dgl-partition":
            return read_dgl_config(source.path).files()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the data set {source.path}: {error}. Check its files.") from None
    return [source.path] if source.kind == "npz" else []


def _key(source: Source, files: list[Path], directed: bool, hashes: Path, progress: Progress) -> str:
    # The manifest points at a user's own DGL partition, so there the place counts as well as the content.
    place = str(source.path.resolve()) if source.kind == "dgl-partition" else ""
    recipe = [_RECIPE, source.kind, source.scale, directed, place, fingerprint(files, hashes, progress)]
    return hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:16]
