"""From the data flags to a partition on the disk. Only a cache miss reads the graph, in a child."""

import hashlib
import json
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from dgtp_launch.data import cache
from dgtp_launch.data.fingerprint import fingerprint
from dgtp_launch.data.named.public import obtain, origin_of
from dgtp_launch.data.partitioning.child import READING, Request, build_in_child
from dgtp_launch.data.readers.finish import check_flags, finish_graph
from dgtp_launch.data.released import find_released, outline_of
from dgtp_launch.data.room import explaining_disk_errors
from dgtp_launch.data.sources import Source, edge_data_files, own_files, source_of
from dgtp_launch.spec.data.dataset import DataOptions, Reading
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load, save
from dgtp_launch.spec.limits import MAX_HOSTS
from dgtp_launch.spec.progress import Progress

# Raise this when the same input should give other arrays, so that old partitions are not reused.
_RECIPE = 2
_NAMED = ("demo", "synthetic", "ogb", "dgl-set")
_SILENT = Progress()


def check_dataset(options: DataOptions) -> None:
    """Refuse an unknown name or a missing file, without reading any data."""
    own_files(_checked_source(options), options)


def inspect_dataset(options: DataOptions, data_dir: Path, progress: Progress = _SILENT) -> Reading:
    """What a run would read. A public set is downloaded; nothing is partitioned."""
    data_dir = data_dir.expanduser().absolute()
    with explaining_disk_errors(data_dir), tempfile.TemporaryDirectory() as scratch:
        source, options, _ = _located(options, 1, data_dir, progress)
        request = Request(source=source, options=options, parts=1, folder=Path(scratch), inspect=True)
        if source.kind in ("dgl-partition", "dgl-graph"):
            # DGL ends the whole process on some damaged files.
            build_in_child(request, cache.make_private_folder(data_dir) / f"{source.name}.log", progress)
        else:
            from dgtp_launch.data.partitioning.build import build

            build(request, progress)
        return Reading.model_validate_json((request.folder / READING).read_bytes())


def prepare_partition(
    options: DataOptions, parts: int, data_dir: Path, progress: Progress = _SILENT
) -> tuple[Partition, Path]:
    """The manifest, and the folder that holds the arrays."""
    if not 1 <= parts <= MAX_HOSTS:
        raise InputError(f"Cannot cut a graph into {parts} parts. Choose from 1 to {MAX_HOSTS}.")
    data_dir = data_dir.expanduser().absolute()
    with explaining_disk_errors(data_dir):
        source, options, files = _located(options, parts, data_dir, progress)
        partitions = cache.make_private_folder(data_dir / "partitions")
        hashes = fingerprint(files, data_dir / "hashes", progress)
        key_for = partial(_key, source, files, hashes)
        key = key_for(options)
        # Only reading tells whether the edges have data. If not, both kinds of job share the plain folder.
        plain, with_data = (
            partitions / f"{source.name}-{parts}-{key_for(options.model_copy(update={'edge_data': wanted}))}"
            for wanted in (False, True)
        )
        folder, twin = (with_data, plain) if options.edge_data else (plain, with_data)
        if found := _stored(folder, plain, key):
            return found
        may_be_released = options.task == "classify" and options.for_prediction is None
        released = find_released(options, parts, data_dir, progress) if may_be_released else None
        if released and (found := _known_reuse(*released, source, options, key)):
            return found
        with cache.locked(plain, progress):
            if found := _stored(folder, plain, key):
                return found
            if released and (found := _known_reuse(*released, source, options, key)):
                return found
            if folder.exists():
                progress.note(f"The cached partition {folder} is damaged, so it is made again.")
            with cache.scratch_for(folder) as draft:
                request = Request(
                    source=source,
                    options=options,
                    parts=parts,
                    folder=draft,
                    released=released and released[1],
                    twin=twin,
                )
                build_in_child(request, partitions / f"{folder.name}.log", progress)
                if fingerprint(files, data_dir / "hashes", progress) != hashes:
                    raise InputError(f"{source.path} changed while it was read. Run the command again.")
                partition = load(Partition, draft / cache.MANIFEST)
                for place in (twin, released and released[1]):
                    if place and (known := cache.intact_partition(place)) and known.files == partition.files:
                        _remember_reuse(partition, place / cache.later_manifest(key))
                        return partition, place
                if folder != plain and not partition.types.edge_width and not cache.intact_partition(plain):
                    _remember_reuse(partition, draft / cache.later_manifest(key))
                    folder = plain
                cache.replace_folder(folder, draft)
        return partition, folder


def _stored(folder: Path, plain: Path, key: str) -> tuple[Partition, Path] | None:
    for place, manifest in ((folder, cache.MANIFEST), (plain, cache.later_manifest(key))):
        if partition := cache.intact_partition(place, manifest):
            return partition, place
    return None


def released_partition(
    options: DataOptions, parts: int, data_dir: Path, progress: Progress = _SILENT
) -> tuple[Partition, Path] | None:
    """The format-1 partition that release 0.1.0 cached for these files, rightly read or not."""
    return find_released(options, parts, data_dir.expanduser().absolute(), progress)


def cached_partition(is_wanted: Callable[[str], bool], data_dir: Path) -> tuple[Partition, Path] | None:
    """A whole partition whose digest is wanted, with the manifest that it was made with."""
    for manifest in sorted((data_dir.expanduser().absolute() / "partitions").glob(f"[!.]*/{cache.MANIFEST}")):
        partition = cache.intact_partition(manifest.parent)
        # Its twin without edge data has the same digest, and other content.
        if partition and not partition.types.edge_width and is_wanted(partition.digest):
            return partition, manifest.parent
    return None


def _checked_source(options: DataOptions) -> Source:
    source = source_of(options)
    if source.kind in _NAMED:
        check_flags(options, source.name)
    if source.name.startswith("ogbl-") and source.kind == "ogb" and options.task != "link":
        raise InputError(f"{source.name} has links to predict, and no labels. Add --task link.")
    return source


def _located(
    options: DataOptions, parts: int, data_dir: Path, progress: Progress
) -> tuple[Source, DataOptions, list[Path]]:
    """The source once it is on the disk, the options as they apply to it, and its files."""
    source = _checked_source(options)
    files = own_files(source, options)
    if options.directed and not source.may_be_directed:
        progress.note(f"--directed changes nothing for {source.name}.")
        options = options.model_copy(update={"directed": False})
    if source.kind in _NAMED:
        options = options.model_copy(update={"edge_data": False})
    if source.kind in ("ogb", "dgl-set"):
        downloaded, files = obtain(source, parts, cache.make_private_folder(data_dir), progress)
        source = source.model_copy(update={"path": downloaded})
    return source, options, files


def _key(source: Source, files: list[Path], hashes: list[str], options: DataOptions) -> str:
    # The manifest points at a user's own DGL partition, so there the place counts as well as the content.
    place = str(source.path.resolve()) if source.kind == "dgl-partition" else ""
    if (trained := options.trained_types) and not (trained.is_heterogeneous or trained.edge_width):
        # Such a model changes nothing in how a graph is read.
        options = options.model_copy(update={"trained_types": None, "edge_data": False})
    # Without defaults, so that an option added later leaves the keys as they are.
    settings = options.model_dump(exclude={"dataset", "nodes", "edges"}, exclude_defaults=True)
    unread = set() if options.edge_data else set(edge_data_files(source))
    read = [number for number, file in enumerate(files) if file not in unread]
    # A file's name tells its format and its role.
    content = [[files[number].name for number in read], [hashes[number] for number in read]]
    recipe = [_RECIPE, source.kind, source.scale, place, settings, content]
    return hashlib.sha256(json.dumps(recipe, sort_keys=True, default=str).encode()).hexdigest()[:16]


def _known_reuse(
    released: Partition, folder: Path, source: Source, options: DataOptions, key: str
) -> tuple[Partition, Path] | None:
    """The released partition with today's manifest, if that is known to fit without reading the data."""
    partition = cache.intact_partition(folder, cache.later_manifest(key))
    if partition and partition.digest == released.digest:
        return partition, folder
    if source.kind not in _NAMED or options != DataOptions(
        dataset=options.dataset, directed=options.directed
    ):
        return None
    # Named sets are read as they always were, and may be too large to read on this machine.
    reading = finish_graph(outline_of(released), options, [origin_of(source)]).reading
    values = released.model_dump(exclude={"version", "symmetric", "reading"})
    partition = Partition(**values, symmetric=not options.directed, reading=reading)
    _remember_reuse(partition, folder / cache.later_manifest(key))
    return partition, folder


def _remember_reuse(partition: Partition, manifest: Path) -> None:
    """The first manifest stays as it is, so the release that made it still opens the partition."""
    with suppress(OSError):
        save(partition, manifest)
        manifest.chmod(0o600)
