"""Jobs write down here which partition they use and what it was made from.

A record that cannot be written fails no job. Each is a file of its own, so jobs need not wait for each other.
"""

import hashlib
import json
import os
import socket
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import wraps
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

from pydantic import Field

from dgtp_launch.data.cache import make_private_folder
from dgtp_launch.data.locate import Source, own_files, source_of
from dgtp_launch.data.upkeep import locks
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.files.stored import Stored, replacing

Preparer = TypeVar("Preparer", bound=Callable[..., tuple[Partition, Path]])
DOWNLOAD_MARK = ".downloaded"
"""In a public set's folder, unless the user put that there. It holds the name of the machine."""


class Origin(Stored):
    """The user's files that a partition was last asked for with. A named set has none."""

    files: dict[str, tuple[int, int]]
    """Each one's size and time of modification."""

    def state(self) -> Literal["same", "changed", "gone"]:
        try:
            return "same" if _stamps([*map(Path, self.files)]) == self.files else "changed"
        except OSError:
            return "gone"


class Claim(Stored):
    """A run folder that uses a partition."""

    run: str
    written_ns: int | None
    """When its data.json was written, which a move keeps. An inode would soon be another folder's."""
    content: str
    """The digest in the run's data.json, which tells it from a later run of other data in the same place."""
    machine: str = Field(default_factory=socket.gethostname)

    def folder(self) -> Path | None:
        """Where the run is now. One that was renamed, or moved into ./runs, is found too."""
        if self._is_its(path := Path(self.run)):
            return path
        for parent in (path.parent, Path("runs").absolute()):
            with suppress(OSError):
                for other in parent.iterdir() if self.written_ns else ():
                    if _written_ns(other) == self.written_ns and self._is_its(other):
                        return other
        return None

    def _is_its(self, path: Path) -> bool:
        run = RunFolder(path)
        try:
            run.config.stat()
        except OSError as error:
            return not isinstance(error, FileNotFoundError | NotADirectoryError)
        with suppress(OSError, ValueError, LookupError, TypeError):
            return bool(json.loads(run.data.read_bytes())["content"] == self.content)
        return True


class Records:
    """Those of one partition. They lie apart from it, since a release's partition is never changed."""

    def __init__(self, partition_folder: Path) -> None:
        self.folder = partition_folder.parent.with_name("uses") / partition_folder.name
        self.lock, self.origin, self.asked = (self.folder / name for name in ("lock", "origin.json", "asked"))

    def claims(self) -> list[Path]:
        return sorted(self.folder.glob("run-*.json"))


def source_lock(name: str, data_dir: Path) -> Path:
    """It is held while the data set of this name is downloaded, read or cut."""
    return data_dir / "uses" / f".{name}.lock"


def holding_download(source: Source, data_dir: Path) -> ExitStack:
    is_public = source.kind in ("ogb", "dgl-set")
    return locks.shared(source_lock(source.name, data_dir)) if is_public else ExitStack()


def recording_use(prepare: Preparer) -> Preparer:
    """`clean` then leaves a partition alone for as long as the manifest that `prepare` returned is alive."""

    @wraps(prepare)
    def recorded(options: DataOptions, parts: int, data_dir: Path, *more: Any, **named: Any) -> Any:
        source = source_of(options)
        files = own_files(source, options)
        with locks.shared(source_lock(source.name, data_dir.expanduser().absolute())):
            partition, folder = prepare(options, parts, data_dir, *more, **named)
            records = Records(folder)
            weakref.finalize(partition, locks.shared(records.lock).close)
            with suppress(OSError):
                _write(Origin(files=_stamps(files)), records.origin)
        return partition, folder

    return cast(Preparer, recorded)


def record_run(partition_folder: Path, run: RunFolder, content: str) -> None:
    with suppress(OSError):
        path = run.path.resolve()
        name = f"run-{hashlib.sha256(os.fsencode(path)).hexdigest()[:16]}.json"
        claim = Claim(run=str(path), written_ns=_written_ns(path), content=content)
        _write(claim, Records(partition_folder).folder / name)


def record_asked(partition_folder: Path) -> None:
    """The user was given its path, and may have handed that to DistDGL."""
    with suppress(OSError):
        Records(partition_folder).asked.touch(mode=0o600)


def record_download(folder: Path) -> None:
    with suppress(OSError):
        (folder / DOWNLOAD_MARK).touch(mode=0o600)
        (folder / DOWNLOAD_MARK).write_bytes(os.fsencode(socket.gethostname()))


def was_downloaded_here(folder: Path) -> bool:
    with suppress(OSError):
        return (folder / DOWNLOAD_MARK).read_bytes() == os.fsencode(socket.gethostname())
    return False


def _written_ns(run: Path) -> int | None:
    with suppress(OSError):
        return RunFolder(run).data.stat().st_mtime_ns
    return None


def _stamps(files: list[Path]) -> dict[str, tuple[int, int]]:
    return {str(file.absolute()): ((status := file.stat()).st_size, status.st_mtime_ns) for file in files}


def _write(record: Stored, path: Path) -> None:
    """Unlike pydantic's own JSON, this carries file names that are not valid UTF-8."""
    content = json.dumps(dict(record)).encode()
    with suppress(OSError):
        if path.read_bytes() == content:
            return
    make_private_folder(path.parent)
    with replacing(path) as file:
        os.fchmod(file.fileno(), 0o600)
        file.write(content)
