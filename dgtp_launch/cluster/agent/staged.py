"""This host's copies of partition files, each named by its SHA-256.

Hosts may share the folder over NFS, which caches what a name stands for. So a file is judged only once it
is open, each host writes under names of its own, and an intact file is never replaced.
"""

import hashlib
import os
import re
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from dgtp_launch.cluster.agent.facts import free_disk_bytes
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.files.locks import Locking, flock, is_still_named
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.hosts import MORE_DISK

_OUR_NAME = re.compile(r"[0-9a-f]{64}((\.[0-9a-f]+)?\.part)?")
_ABANDONED_SECONDS = 3600


def _sha256(file: IO[bytes]) -> str:
    digest = hashlib.sha256()
    file.seek(0)
    while chunk := file.read(1 << 20):
        digest.update(chunk)
    return digest.hexdigest()


def _size_bytes(path: Path) -> int | None:
    with suppress(OSError), path.open("rb") as file:
        return os.fstat(file.fileno()).st_size
    return None


def _stamp(file: IO[bytes]) -> tuple[int, int, int]:
    status = os.fstat(file.fileno())
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_arriving(file: IO[bytes], path: Path) -> bool:
    if (locking := flock(file.fileno())) is Locking.UNSUPPORTED:
        return path.suffix == ".part" and time.time() - os.fstat(file.fileno()).st_mtime < _ABANDONED_SECONDS
    return locking is Locking.BUSY


class StagedFiles:
    """One file arrives at a time: `offer`, any number of `append`, then `seal` or `shelve`."""

    def __init__(self, folder: Path, host_name: str) -> None:
        self.folder = folder
        self._writer = hashlib.sha256(f"{socket.gethostname()} {host_name}".encode()).hexdigest()[:12]
        self._writes_alone = False
        """Without locks, an agent takes a name that no other has. No later one can go on with its files."""
        self._arriving: IO[bytes] | None = None
        self._verified: dict[str, tuple[int, int, int]] = {}

    def held(self, sizes: dict[str, int]) -> list[str]:
        return [sha256 for sha256, size in sizes.items() if _size_bytes(self.folder / sha256) == size]

    def check_space(self, sizes: dict[str, int]) -> None:
        needed = sum(
            max(0, size - (_size_bytes(self.folder / sha256) or _size_bytes(self._partial(sha256)) or 0))
            for sha256, size in sizes.items()
        )
        if needed > (free := free_disk_bytes(self.folder)):
            raise RunError(
                f"the partition needs {format_size(needed)} more in {self.folder}, "
                f"where the disk has {format_size(free)} free. {MORE_DISK}"
            )

    def offer(self, sha256: str, size_bytes: int) -> int | None:
        """Where to go on from, or None if the file is here and intact."""
        self.shelve()
        with self._disk_errors():
            self.folder.mkdir(parents=True, exist_ok=True)
            while not self._is_intact(sha256):
                file = (partial := self._partial(sha256)).open("a+b", buffering=0)
                # Another job on this host may be at it.
                if not self._writes_alone and flock(file.fileno(), wait=True) is Locking.UNSUPPORTED:
                    self._writer, self._writes_alone = secrets.token_hex(6), True
                    if not os.fstat(file.fileno()).st_size:
                        partial.unlink(missing_ok=True)
                elif is_still_named(file.fileno(), partial):
                    self._arriving, arrived_bytes = file, os.fstat(file.fileno()).st_size
                    return arrived_bytes if arrived_bytes <= size_bytes else file.truncate(0)
                file.close()
        return None

    def append(self, chunk: bytes) -> None:
        assert self._arriving
        with self._disk_errors():
            while chunk:
                chunk = chunk[self._arriving.write(chunk) :]

    def seal(self) -> bool:
        """Keep the file if its checksum is right, and drop it if not."""
        assert self._arriving
        partial = Path(self._arriving.name)
        sha256 = partial.name.partition(".")[0]
        with self._disk_errors(), self._arriving as file:
            os.fsync(file.fileno())  # NFS reports a full disk or quota only now
            if intact := _sha256(file) == sha256:
                self._publish(partial, sha256, _stamp(file))
            partial.unlink(missing_ok=True)
        return intact

    def shelve(self) -> None:
        if self._arriving:
            with suppress(OSError):
                self._arriving.close()
            self._arriving = None

    def clean(self, everything: bool) -> list[str]:
        """Remove transfers that were broken off; with `everything`, whole files too."""
        freed = []
        for path in self.folder.glob("*" if everything else "*.part"):
            if _OUR_NAME.fullmatch(path.name):
                # Another host with this folder may get there first.
                with suppress(FileNotFoundError), path.open("r+b") as file:
                    if not _is_arriving(file, path):
                        size_bytes = os.fstat(file.fileno()).st_size
                        path.unlink()
                        freed.append(size_bytes)
        return [f"{len(freed)} staged files ({format_size(sum(freed))})"] if freed else []

    def _partial(self, sha256: str) -> Path:
        return self.folder / f"{sha256}.{self._writer}.part"

    def _is_intact(self, sha256: str) -> bool:
        """A file is read once in an agent's life, unless it changes."""
        with suppress(OSError), (self.folder / sha256).open("rb") as file:
            if self._verified.get(sha256) == _stamp(file) or _sha256(file) == sha256:
                self._verified[sha256] = _stamp(file)
                return True
        return False

    def _publish(self, partial: Path, sha256: str, stamp: tuple[int, int, int]) -> None:
        """Over NFS, replacing a file would take it from under the hosts that have it mapped."""
        try:
            os.link(partial, self.folder / sha256)  # the server refuses this if the name is taken
        except OSError:
            if self._is_intact(sha256):
                return
            partial.replace(self.folder / sha256)
        self._verified[sha256] = stamp

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write to {self.folder}: {error.strerror}. {MORE_DISK}") from None
