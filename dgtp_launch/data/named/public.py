"""The public data sets: where each comes from, and which files it consists of."""

import os
from dataclasses import dataclass
from pathlib import Path

from dgtp_launch.data.cache import locked
from dgtp_launch.data.named.catalogue import SHAPES, Shape
from dgtp_launch.data.named.ogb_package import ogb_facts
from dgtp_launch.data.room import require_memory_for
from dgtp_launch.data.sources import Source
from dgtp_launch.spec.dataset import SPLITS
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.progress import Progress

_PLANETOID_FILES = ("x", "y", "tx", "ty", "allx", "ally", "graph", "test.index")
_OGB_TABLES = ("edge", "node-feat", "node-label", "num-node-list", "num-edge-list")


@dataclass(frozen=True)
class Release:
    url: str
    inner_folder: str
    """Where the files are in the archive."""
    folder: str
    """Where they are kept in the data folder."""
    files: list[str]
    shape: Shape | None


def release_of(source: Source) -> Release:
    return _ogb_release(source.name) if source.kind == "ogb" else _dgl_release(source.name)


def _ogb_release(name: str) -> Release:
    facts = ogb_facts(name)
    url = facts["url"]
    if mirror := os.environ.get("DGTP_OGB_MIRROR"):
        url = f"{mirror.rstrip('/')}/{url.rpartition('/')[2]}"
    if facts["binary"] == "True":
        files = ["raw/data.npz", "raw/node-label.npz"]
    else:
        files = [f"raw/{table}.csv.gz" for table in _OGB_TABLES]
    files += [f"split/{facts['split']}/{split}.csv.gz" for split in SPLITS]
    shape = SHAPES[name.removeprefix("ogbn-")]
    return Release(url, facts["download_name"], name.replace("-", "_"), files, shape)


def _dgl_release(name: str) -> Release:
    """The address is the one that DGL's own classes use, with DGL's own variable for a mirror."""
    stem = "cora_v2" if name == "cora" else name
    url = f"{os.environ.get('DGL_REPO', 'https://data.dgl.ai').rstrip('/')}/dataset/{stem}.zip"
    if name == "reddit":
        files = ["reddit_data.npz", "reddit_graph.npz"]
    else:
        files = [f"ind.{stem}.{ending}" for ending in _PLANETOID_FILES]
    return Release(url, "", stem, files, SHAPES.get(name))


def obtain(source: Source, parts: int, data_dir: Path, progress: Progress) -> tuple[Path, list[Path]]:
    """The data set's folder and files, downloaded if any is missing."""
    release = release_of(source)
    folder = data_dir / release.folder
    files = [folder / name for name in release.files]

    def missing() -> Path | None:
        return next((file for file in files if not file.is_file()), None)

    if missing():
        # requests is slow to import, and a cache hit has no use for it.
        from dgtp_launch.data.named.download import fetch_archive

        if release.shape:
            require_memory_for(release.shape, parts, source.name)
        with locked(folder, progress):
            if lacking := missing():
                if folder.exists():
                    progress.note(f"{lacking} is missing, so {source.name} is downloaded.")
                fetch_archive(release.url, release.inner_folder, folder, progress)
        if lacking := missing():
            raise RunError(f"{release.url} holds no {lacking.relative_to(folder)}. Check the mirror's copy.")
    return folder, files
