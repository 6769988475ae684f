"""The public data sets: where each comes from, and which files it consists of."""

import os
from dataclasses import dataclass
from pathlib import Path

from dgtp_launch.data.cache import locked
from dgtp_launch.data.locate import Source
from dgtp_launch.data.named.catalogue import MAG_EDGES, PUBLIC_SHAPES
from dgtp_launch.data.named.ogb_package import ogb_facts
from dgtp_launch.data.room import require_memory, require_memory_for
from dgtp_launch.data.upkeep.records import record_download
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.progress import Progress

_READ_WHOLE = ("reddit", "ogbn-mag")
# An id, a label and where its edges start.
_LEAST_BYTES_PER_NODE = 16
_PLANETOID_URL = "https://raw.githubusercontent.com/kimiyoung/planetoid/master/data"
_PLANETOID_FILES = ("x", "y", "tx", "ty", "allx", "ally", "graph", "test.index")
_OGB_TABLES = ("edge", "node-feat", "node-label", "num-node-list", "num-edge-list")
_MAG_TABLES = (
    *("num-node-dict", "triplet-type-list", "nodetype-has-label"),
    *("node-feat/paper/node-feat", "node-label/paper/node-label"),
    *(
        f"relations/{'___'.join(triple)}/{table}"
        for triple in MAG_EDGES
        for table in ("edge", "num-edge-list")
    ),
)


@dataclass(frozen=True)
class Release:
    url: str
    """Of a zip archive, or else of a folder with the files."""
    folder: str
    """Where they are kept in the data folder."""
    files: list[str]
    mirror_advice: str
    inner_folder: str | None
    """Where the files are in the archive. None without an archive."""


def origin_of(source: Source) -> str:
    """A line for the reading of a named set."""
    if source.kind in ("demo", "synthetic"):
        return f"{source.name} is a generated graph: its scores say nothing about real data."
    scaled = source.kind == "dgl-set" and source.name != "reddit"
    return f"{source.name} is a public data set." + scaled * " Each node's features are scaled to sum to 1."


def release_of(source: Source, data_dir: Path) -> Release:
    if source.kind == "ogb":
        return _ogb_release(source.name)
    from_dgl = _dgl_release(source.name)
    if source.name == "reddit" or _missing(from_dgl, data_dir) is None:
        return from_dgl
    mirror = os.environ.get("DGTP_PLANETOID_MIRROR")
    files = [f"ind.{source.name}.{ending}" for ending in _PLANETOID_FILES]
    advice = f"set DGTP_PLANETOID_MIRROR to the address of a folder with ind.{source.name}.*"
    planetoid = Release((mirror or _PLANETOID_URL).rstrip("/"), source.name, files, advice, None)
    only_dgls_mirror = os.environ.get("DGL_REPO") and not mirror
    return from_dgl if only_dgls_mirror and _missing(planetoid, data_dir) else planetoid


def _ogb_release(name: str) -> Release:
    facts = ogb_facts(name)
    url, archive = facts["url"], facts["url"].rpartition("/")[2]
    if mirror := os.environ.get("DGTP_OGB_MIRROR"):
        url = f"{mirror.rstrip('/')}/{archive}"
    links, splits = name.startswith("ogbl-"), f"split/{facts['split']}"
    if name == "ogbn-mag":
        files = [f"raw/{table}.csv.gz" for table in _MAG_TABLES] + [f"{splits}/nodetype-has-split.csv.gz"]
        splits += "/paper"
    elif facts["binary"] == "True":
        files = ["raw/data.npz", "raw/node-label.npz"]
    else:
        files = [f"raw/{table}.csv.gz" for table in _OGB_TABLES if not (links and table == "node-label")]
    files += [f"{splits}/{split}.{'pt' if links else 'csv.gz'}" for split in SPLITS]
    advice = f"set DGTP_OGB_MIRROR to the address of a folder with {archive}"
    return Release(url, name.replace("-", "_"), files, advice, facts["download_name"])


def _dgl_release(name: str) -> Release:
    """The address is the one that DGL's own classes use, with DGL's own variable for a mirror."""
    stem = "cora_v2" if name == "cora" else name
    url = f"{(os.environ.get('DGL_REPO') or 'https://data.dgl.ai').rstrip('/')}/dataset/{stem}.zip"
    if name == "reddit":
        files = ["reddit_data.npz", "reddit_graph.npz"]
    else:
        files = [f"ind.{stem}.{ending}" for ending in _PLANETOID_FILES]
    return Release(url, stem, files, f"set DGL_REPO to an address with dataset/{stem}.zip under it", "")


def _missing(release: Release, data_dir: Path) -> str | None:
    return next((name for name in release.files if not (data_dir / release.folder / name).is_file()), None)


def obtain(source: Source, parts: int, data_dir: Path, progress: Progress) -> tuple[Path, list[Path]]:
    """The data set's folder and files, downloaded if any is missing."""
    release = release_of(source, data_dir)
    folder = data_dir / release.folder
    if _missing(release, data_dir):
        if source.name in _READ_WHOLE:
            require_memory_for(PUBLIC_SHAPES[source.name], parts, source.name)
        elif shape := PUBLIC_SHAPES.get(source.name):
            require_memory(_LEAST_BYTES_PER_NODE * shape.nodes, f"Reading {source.name}")
        with locked(folder, progress):
            if lacking := _missing(release, data_dir):
                if was_there := folder.exists():
                    progress.note(f"{folder / lacking} is missing, so {source.name} is downloaded.")
                try:
                    _fetch(release, folder, progress)
                finally:
                    if not was_there:
                        record_download(folder)
    return folder, [folder / name for name in release.files]


def _fetch(release: Release, folder: Path, progress: Progress) -> None:
    # requests is slow to import, and a cache hit has no use for it.
    from dgtp_launch.data.named.download import DownloadError, fetch_archive, fetch_file

    try:
        if release.inner_folder is not None:
            fetch_archive(release.url, release.inner_folder, folder, progress)
        else:
            for name in release.files:
                if not (folder / name).is_file():
                    fetch_file(f"{release.url}/{name}", folder / name, _is_planetoid_file, progress)
        if lacking := _missing(release, folder.parent):
            raise DownloadError(f"{release.url} holds no {lacking}.")
    except DownloadError as error:
        raise RunError(
            f"{error} To use a mirror, {release.mirror_advice}. Without a network, copy the folder "
            f"{folder.name} from another machine into {folder.parent}."
        ) from None


def _is_planetoid_file(path: Path, name: str) -> bool:
    from dgtp_launch.data.named.public_readers import read_planetoid_file
    from dgtp_launch.data.sources.pickles import DAMAGE

    try:
        read_planetoid_file(path, name)
    except DAMAGE:
        return False
    return path.stat().st_size > 0
