"""From `--dataset` to a partition on the disk. Only a cache miss loads torch and DGL, in a child."""

import hashlib
import json
from pathlib import Path

from dgtp_launch.data import cache
from dgtp_launch.data.child import Request, build_in_child
from dgtp_launch.data.fingerprint import fingerprint
from dgtp_launch.data.room import explaining_disk_errors
from dgtp_launch.data.sources import Source, parse_dataset
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.limits import MAX_HOSTS
from dgtp_launch.spec.partition import Partition
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.stored import load

# Raise this when the same input should give other arrays, so that old partitions are not reused.
_RECIPE = 1
_SILENT = Progress()


def check_dataset(dataset: str | None) -> None:
    """Refuse an unknown name or a missing file, without reading any data."""
    parse_dataset(dataset)


def prepare_partition(
    dataset: str | None, parts: int, data_dir: Path, directed: bool = False, progress: Progress = _SILENT
) -> tuple[Partition, Path]:
    """The manifest, and the folder that holds it and the arrays. `None` is the generated demo graph."""
    if not 1 <= parts <= MAX_HOSTS:
        raise InputError(f"Cannot cut a graph into {parts} parts. Choose from 1 to {MAX_HOSTS}.")
    source = parse_dataset(dataset)
    data_dir = data_dir.expanduser().absolute()
    with explaining_disk_errors(data_dir):
        partitions = cache.make_private_folder(data_dir / "partitions")
        folder = partitions / f"{source.name}-{parts}-{_key(source, directed, data_dir, progress)}"
        if partition := cache.intact_partition(folder):
            return partition, folder
        with cache.locked(folder, progress):
            if not cache.intact_partition(folder):
                if folder.exists():
                    progress.note(f"The cached partition {folder} is damaged, so it is made again.")
                with cache.drafting(folder) as draft:
                    request = Request(source=source, parts=parts, directed=directed, folder=draft)
                    build_in_child(request, partitions / f"{folder.name}.log", progress)
        return load(Partition, folder / cache.MANIFEST), folder


def _key(source: Source, directed: bool, data_dir: Path, progress: Progress) -> str:
    digests = fingerprint([source.path] if source.kind == "npz" else [], data_dir / "hashes", progress)
    recipe = [_RECIPE, source.kind, source.scale, directed, digests]
    return hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:16]
