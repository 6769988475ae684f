"""This module lists what the data folder holds, and judges whether each thing is still needed.

The folder may be one of the user's own, so only names that dgtp-launch gives are looked at.
"""

import json
import re
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from pathlib import Path

from dgtp_launch.data.cache import MANIFEST
from dgtp_launch.data.encoders import vector_cache
from dgtp_launch.data.locate import DGL_SETS, OGB_SETS
from dgtp_launch.data.upkeep.records import Claim, Origin, Records, source_lock, was_downloaded_here
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load

_FIRST_RECORDING_FORMAT = 3
# `inspect` takes no lock, since it makes no data folder that it does not need.
_LONGEST_INSPECTION_SECONDS = 24 * 3600
_DOWNLOADS = {name.replace("-", "_"): name for name in OGB_SETS + DGL_SETS} | {"cora_v2": "cora"}
_PARTITION = r"(?P<source>[\w.-]+)-(?P<parts>\d+)-[0-9a-f]{16}"
_UNFINISHED_DOWNLOAD = r"\.(?P<folder>\w+)\.(zip\.partial|unpacking)|\.ind\.(?P<stem>\w+)\.[\w.]+\.partial"
REMOVING = ".removing-"


class Need(IntEnum):
    OLD = 0
    SPARE = 1
    """No run needs it and it can be made again, but it may be wanted."""
    UNKNOWN = 2
    """A run may need it, or it cannot be made again."""
    NEEDED = 3


Verdict = tuple[Need, str]
"""With its reason."""


@dataclass(frozen=True)
class Item:
    path: Path
    judge: Callable[[], Verdict]
    """To be called while `locks` are held, so that no job starts to use it meanwhile."""
    locks: tuple[Path, ...] = ()
    source: str = ""
    """For a partition or a download: the name of its data set."""
    records: Path | None = None


def partitions(data_dir: Path) -> Iterator[Item]:
    """With their drafts and logs."""
    paths = _listed(data_dir / "partitions")
    for path in paths:
        if found := re.fullmatch(rf"{_PARTITION}(\.log)?|\.(?P<draft>.+)\.draft", path.name):
            if not (named := re.fullmatch(_PARTITION, found["draft"]) if found["draft"] else found):
                continue
            # A preparation, of a release too, may hold the lock of a twin with another key.
            stem = f".{named['source']}-{named['parts']}-"
            twins = (each for each in paths if each.name.startswith(stem) and each.suffix == ".lock")
            locks = source_lock(named["source"], data_dir), *twins
            if found["draft"]:
                yield Item(path, lambda: (Need.OLD, "an interrupted preparation left it"), locks)
            elif path.suffix == ".log":
                yield Item(path, lambda: (Need.OLD, "a failed preparation left it"), locks)
            else:
                records = Records(path)
                judge = partial(_judge_partition, path, records)
                yield Item(path, judge, (*locks, records.lock), named["source"], records.folder)


def downloads_and_leftovers(data_dir: Path, kept: dict[str, Need]) -> Iterator[Item]:
    """`kept` has the greatest need among each data set's partitions."""
    for path in _listed(data_dir):
        unfinished = re.fullmatch(_UNFINISHED_DOWNLOAD, path.name)
        folder = (unfinished["folder"] or unfinished["stem"]) if unfinished else path.name
        if source := _DOWNLOADS.get(folder):
            locks = source_lock(source, data_dir), data_dir / f".{folder}.lock"
            if unfinished:
                yield Item(path, lambda: (Need.OLD, "an interrupted download left it"), locks)
            elif path.is_dir():
                yield Item(path, partial(_judge_download, path, kept.get(source, Need.OLD)), locks, source)
        elif re.fullmatch(r"\.inspect-[0-9a-f]{16}", path.name):
            yield Item(path, partial(_judge_inspection, path))
        elif path.name == vector_cache.FOLDER and any(path.glob("*.sqlite")):
            # Another machine may round them otherwise, and a run that lost its partition needs the same.
            yield Item(path, lambda: (Need.UNKNOWN, "a sentence model takes long to make these again"))
        elif path.name == "staged" and _listed(path):
            yield Item(path, lambda: (Need.NEEDED, "this machine keeps it as a host, until --staged"))
    for path in _listed(data_dir) + _listed(data_dir / "partitions"):
        if re.fullmatch(rf"{re.escape(REMOVING)}[0-9a-f]{{16}}", path.name):
            yield Item(path, lambda: (Need.OLD, "an interrupted `clean` left it"))


def _listed(folder: Path) -> list[Path]:
    return sorted(folder.iterdir()) if folder.is_dir() else []


def _judge_partition(folder: Path, records: Records) -> Verdict:
    claims, are_sound = [], True
    for path in records.claims():
        try:
            claims.append(load(Claim, path))
        except InputError:
            are_sound = False
    if runs := [run for claim in claims if (run := claim.folder())]:
        return Need.NEEDED, f"the run {runs[0]} uses it" + f", and {len(runs) - 1} more" * (len(runs) > 1)
    if _format_of(folder) < _FIRST_RECORDING_FORMAT:
        return Need.UNKNOWN, "an earlier release made it, and its runs left no record"
    if elsewhere := [claim for claim in claims if claim.machine != socket.gethostname()]:
        return Need.UNKNOWN, f"the run {elsewhere[0].run} on {elsewhere[0].machine} may use it"
    try:
        state = load(Origin, records.origin).state()
    except InputError:
        are_sound = False
    if not are_sound:
        return Need.UNKNOWN, "the record of its use is missing or damaged"
    if state == "gone":
        return Need.UNKNOWN, "its files are gone, so it cannot be made again"
    if records.asked.exists():
        need = Need.SPARE if state == "same" else Need.UNKNOWN
        return need, "`partition` made it" + ", from files that have changed" * (state == "changed")
    if claims:
        return Need.OLD, "its runs are gone"
    return (Need.OLD, "its files have changed") if state == "changed" else (Need.SPARE, "no run has used it")


def _format_of(folder: Path) -> int:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return int(json.loads((folder / MANIFEST).read_bytes())["version"])
    return _FIRST_RECORDING_FORMAT


def _judge_download(folder: Path, partitions_need: Need) -> Verdict:
    """A run finds its partition by the hashes of these files, so it needs them too."""
    if partitions_need == Need.NEEDED:
        return Need.NEEDED, "a partition of it is in use"
    if not was_downloaded_here(folder):
        return Need.UNKNOWN, "you or an earlier release put it here"
    if partitions_need == Need.UNKNOWN:
        return Need.UNKNOWN, "a partition of it may be in use"
    return Need.SPARE, "it can be downloaded again"


def _judge_inspection(folder: Path) -> Verdict:
    if time.time() - folder.lstat().st_mtime < _LONGEST_INSPECTION_SECONDS:
        return Need.UNKNOWN, "an `inspect` of the last day made it, and may still run"
    return Need.OLD, "an interrupted `inspect` left it"
