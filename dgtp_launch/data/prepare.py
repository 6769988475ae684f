"""From the data flags to a partition on the disk. Only a cache miss reads the graph, in a child."""

import hashlib
import json
import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from secrets import token_hex
from tempfile import TemporaryDirectory

from dgtp_launch.data import cache
from dgtp_launch.data.export.copy import NO_DGL, dgl_config_of
from dgtp_launch.data.fingerprint import fingerprint
from dgtp_launch.data.legacy.format_1 import find_released, reading_of
from dgtp_launch.data.locate import NAMED, Source, edge_data_files, own_files, source_of
from dgtp_launch.data.named.public import obtain, origin_of
from dgtp_launch.data.partition import libraries
from dgtp_launch.data.partition.child import READING, Request, build_in_child
from dgtp_launch.data.room import explaining_disk_errors, keeping_to
from dgtp_launch.data.sources import GRAPHS
from dgtp_launch.data.upkeep.records import holding_download, recording_use
from dgtp_launch.spec.data.dataset import DataOptions, Reading
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load, save
from dgtp_launch.spec.limits import MAX_HOSTS
from dgtp_launch.spec.progress import Progress

# Raise this when the same input should give other arrays, so that old partitions are not reused.
_RECIPE = 4
_FORMAT_3_RECIPE = 3
"""Files of arrays keep it, since no encoder changes those unasked."""
_FORMAT_2_RECIPE = 2
"""Named sets keep it, since they are read as they were."""
_ON_EVENTS = ("edge_label", "edge_features", "examples", "time", "time_format", "past_labels")
_SILENT, _USUAL = Progress(), Preparation()


def check_dataset(options: DataOptions) -> None:
    """Refuse an unknown name or a missing file, without reading any data."""
    own_files(_checked_source(options), options)


def inspect_dataset(
    options: DataOptions,
    data_dir: Path,
    progress: Progress = _SILENT,
    schema_file: Path | None = None,
    how: Preparation = _USUAL,
) -> Reading:
    """What a run would read. A public set is downloaded; nothing is partitioned."""
    data_dir = data_dir.expanduser().absolute()
    with explaining_disk_errors(data_dir), keeping_to(how.memory_bytes), ExitStack() as stack:
        if schema_file:
            _check_schema_file(schema_file, source_of(options))
        stack.enter_context(holding_download(source_of(options), data_dir))
        source, options, _ = _located(options, 1, data_dir, progress)
        # Temporary files may be large, and /tmp may be memory. The folder is made only if there are any.
        folder, large = Path(stack.enter_context(TemporaryDirectory())), data_dir / f".inspect-{token_hex(8)}"
        stack.callback(shutil.rmtree, large, ignore_errors=True)
        request = Request(
            source=source,
            options=options.model_copy(update={"is_inspected": True}),
            parts=1,
            folder=folder,
            how=how,
            scratch=large,
            inspect=True,
            schema_file=schema_file,
        )
        if source.kind in ("dgl-partition", "dgl-graph", "matlab"):
            # Their libraries end the whole process on some damaged files.
            build_in_child(request, cache.make_private_folder(data_dir) / f"{source.name}.log", progress)
        else:
            from dgtp_launch.data.partition.build import build

            build(request, progress)
        return Reading.model_validate_json((request.folder / READING).read_bytes())


def _check_schema_file(path: Path, source: Source) -> None:
    if source.kind in (*NAMED, "zip"):
        fix = "Unzip it first" if source.kind == "zip" else "Leave out --save-schema"
        raise InputError(
            f"A schema describes your own files, and {source.name} has none that it could name. {fix}."
        )
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--save-schema {path} must end in .yaml, so that --dataset takes it. Rename it.")
    if path.exists():
        raise InputError(
            f"{path} exists, and may hold your corrections. Remove it, or give --save-schema another name."
        )


@recording_use
def prepare_partition(
    options: DataOptions, parts: int, data_dir: Path, progress: Progress = _SILENT, how: Preparation = _USUAL
) -> tuple[Partition, Path]:
    """The manifest, and the folder that holds the arrays."""
    if not 1 <= parts <= MAX_HOSTS:
        raise InputError(f"Cannot cut a graph into {parts} parts. Choose from 1 to {MAX_HOSTS}.")
    if how.dgl_copy == "yes" and not libraries.dgl_is_installed():
        raise InputError(NO_DGL)
    data_dir = data_dir.expanduser().absolute()
    with explaining_disk_errors(data_dir), keeping_to(how.memory_bytes):
        source, options, files = _located(options, parts, data_dir, progress)
        request = Request(
            source=source, options=options, parts=parts, folder=data_dir, how=how, data_dir=data_dir
        )
        # The first cut of a graph serves every job that names no partitioner, unless the user brought one.
        is_apart = source.kind == "dgl-partition" and not how.accepts("dgl")
        partition, folder = _cached_or_made(request, files, is_apart, progress)
        if parts > 1 and not how.accepts(partition.cut_by):
            partition, folder = _cached_or_made(request, files, True, progress)
        if how.dgl_copy != "no" and libraries.dgl_is_installed() and not dgl_config_of(partition, folder):
            with cache.locked(folder / "dgl", progress):
                if not dgl_config_of(partition, folder):
                    export = request.model_copy(update={"folder": folder, "export": True})
                    build_in_child(export, folder.with_name(f"{folder.name}.log"), progress)
        return partition.model_copy(update={"dgl_config": dgl_config_of(partition, folder)}), folder


def _cached_or_made(
    request: Request, files: list[Path], is_apart: bool, progress: Progress
) -> tuple[Partition, Path]:
    """The request's folder is the data folder. A partition that `is_apart` has its partitioner in its key."""
    source, options, parts, data_dir = request.source, request.options, request.parts, request.folder
    partitions = cache.make_private_folder(data_dir / "partitions")
    hashes, recipe = fingerprint(files, data_dir / "hashes", progress), _recipe(source, options)
    key_for = partial(_key, source, files, hashes, request.how.partitioner if is_apart else None)
    key = key_for(options, recipe)

    def folders(recipe: int) -> list[Path]:
        """Only reading tells whether the edges have data. If not, both kinds of job share the first."""
        variants = (options.model_copy(update={"edge_data": wanted}) for wanted in (False, True))
        return [partitions / f"{source.name}-{parts}-{key_for(each, recipe)}" for each in variants]

    plain, with_data = folders(recipe)
    folder, twin = (with_data, plain) if options.edge_data else (plain, with_data)
    may_be_released = options.task == "classify" and options.for_prediction is None and not is_apart
    may_be_released &= not any(getattr(options, key) for key in _ON_EVENTS)
    earlier = [
        twin,
        *(each for older in range(recipe - 1, _FORMAT_2_RECIPE - 1, -1) for each in folders(older)),
    ]
    if found := _stored(folder, [plain, *earlier], key):
        return found
    released = find_released(options, parts, data_dir, progress) if may_be_released else None
    if released and (found := _known_reuse(*released, source, options, key)):
        return found
    earlier += [released[1]] if released else []
    with cache.locked(plain, progress):
        if found := _stored(folder, [plain, *earlier], key):
            return found
        if folder.exists():
            progress.note(f"The cached partition {folder} is damaged, so it is made again.")
        with cache.scratch_for(folder) as draft:
            request = request.model_copy(update={"folder": draft, "earlier": earlier})
            build_in_child(request, partitions / f"{folder.name}.log", progress)
            cache.forget_steps(draft)
            if fingerprint(files, data_dir / "hashes", progress) != hashes:
                raise InputError(f"{source.path} changed while it was read. Run the command again.")
            partition = load(Partition, draft / cache.MANIFEST)
            for place, known in ((place, cache.intact_partition(place)) for place in earlier):
                if known and known.files == partition.files:
                    partition = partition.model_copy(update={"dgl_config": known.dgl_config})
                    _remember_reuse(partition, place / cache.later_manifest(key))
                    return partition, place
                if (
                    known
                    and place != twin
                    and known.digest != partition.digest
                    and request.how.accepts(known.cut_by)
                ):
                    progress.note(f"{source.name} is now read differently from the cached {place.name}.")
            is_shared = (
                not partition.types.edge_width and partition.reading and partition.reading.is_for_any_model
            )
            if folder != plain and is_shared and not cache.intact_partition(plain):
                _remember_reuse(partition, draft / cache.later_manifest(key))
                folder = plain
            cache.replace_folder(folder, draft)
    return partition, folder


def _stored(folder: Path, others: list[Path], key: str) -> tuple[Partition, Path] | None:
    for place, manifest in (
        (folder, cache.MANIFEST),
        *((each, cache.later_manifest(key)) for each in others),
    ):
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
    if (options.label or "").lower().endswith(".npy"):
        raise InputError(
            "--label takes a column's name, and no .npy file. Put the labels in a table of nodes, beside "
            "their ids."
        )
    labels = [
        f"--{key}".replace("_", "-") for key in ("label", "edge_label", "examples") if getattr(options, key)
    ]
    if options.for_prediction is None and (options.edge_label or options.examples):
        if options.task == "link":
            raise InputError(
                f"{labels[-1]} has labels to predict, and --task link takes none. Leave one out."
            )
        if options.edge_label and len(labels) > 1:
            raise InputError(f"{' and '.join(labels)} name different things to predict. Keep one.")
    if source.kind in NAMED:
        if options.split_times:
            raise InputError(f"{source.name} has no times to split by. Give --split three shares.")
        for flag in ("label", "features", "ignore", "id", "source", "destination", "missing", *_ON_EVENTS):
            if getattr(options, flag):
                raise InputError(
                    f"--{flag.replace('_', '-')} chooses among your own columns, and {source.name} has "
                    "none. Leave it out."
                )
        if options.scale == "standard" or options.text not in ("auto", "off"):
            flag = "--scale standard" if options.scale == "standard" else "--text"
            raise InputError(f"{flag} encodes your own columns, and {source.name} has none. Leave it out.")
        if options.task == "regress":
            raise InputError(
                f"{source.name} has no numbers to predict. Leave out --task regress, or give your own data."
            )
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
    if source.kind in NAMED:
        options = options.model_copy(
            update={"edge_data": False, "scale": "auto", "text": "auto", "as_format_3": False}
        )
    if source.kind in ("ogb", "dgl-set"):
        downloaded, files = obtain(source, parts, cache.make_private_folder(data_dir), progress)
        source = source.model_copy(update={"path": downloaded})
    return source, options, files


def _recipe(source: Source, options: DataOptions) -> int:
    """Only the links of a graph with types are held out otherwise than in format 2, among the named sets."""
    has_echoes = options.task == "link" and "mag" in source.name
    if options.as_format_2 or (source.kind in NAMED and not has_echoes):
        return _FORMAT_2_RECIPE
    return _FORMAT_3_RECIPE if options.as_format_3 or source.kind in (*NAMED, *GRAPHS) else _RECIPE


def _key(
    source: Source,
    files: list[Path],
    hashes: list[str],
    partitioner: str | None,
    options: DataOptions,
    recipe: int,
) -> str:
    # The manifest points at a user's own DGL partition, so there the place counts as well as the content.
    place = str(source.path.resolve()) if source.kind == "dgl-partition" else ""
    if (trained := options.trained_types) and trained.is_plain:
        # Such a model changes nothing in how a graph is read.
        options = options.model_copy(update={"trained_types": None, "edge_data": False})
    # Without defaults, so that an option added later leaves the keys as they are.
    settings = options.model_dump(
        exclude={"dataset", "nodes", "edges", "examples", "as_format_2", "as_format_3"}, exclude_defaults=True
    )
    settings |= {"examples": True} if options.examples else {}
    unread = set() if options.edge_data or options.edge_features else set(edge_data_files(source))
    read = [number for number, file in enumerate(files) if file not in unread]
    # A file's name tells its format and its role, and a folder such as split=train holds a column.
    keys = [[name for name in file.parts[:-1] if "=" in name and recipe > _FORMAT_2_RECIPE] for file in files]
    content = [["/".join([*keys[n], files[n].name]) for n in read], [hashes[number] for number in read]]
    facts = [recipe, source.kind, source.scale, place, settings, content, *filter(None, [partitioner])]
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()[:16]


def _known_reuse(
    released: Partition, folder: Path, source: Source, options: DataOptions, key: str
) -> tuple[Partition, Path] | None:
    """The released partition with today's manifest, if that is known to fit without reading the data."""
    partition = cache.intact_partition(folder, cache.later_manifest(key))
    if partition and partition.digest == released.digest:
        return partition, folder
    if source.kind not in NAMED or options != DataOptions(dataset=options.dataset, directed=options.directed):
        return None
    # Named sets are read as they always were, and may be too large to read on this machine.
    reading = reading_of(released, origin_of(source))
    values = released.model_dump(exclude={"version", "symmetric", "reading"})
    partition = Partition(**values, symmetric=not options.directed, reading=reading)
    _remember_reuse(partition, folder / cache.later_manifest(key))
    return partition, folder


def _remember_reuse(partition: Partition, manifest: Path) -> None:
    """The first manifest stays as it is, so the release that made it still opens the partition."""
    with suppress(OSError):
        save(partition, manifest)
        manifest.chmod(0o600)
