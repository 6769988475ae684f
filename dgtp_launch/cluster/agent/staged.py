"""This host's copies of partition files, each named by its SHA-256."""

import fcntl
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from dgtp_launch.cluster.agent.facts import free_disk_bytes
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.files.units import format_size

_OUR_NAME = re.compile(r"[0-9a-f]{64}(\.part)?")
_WAY_OUT = "Free some space, or set DGTP_DATA_DIR on that host to a folder on a larger disk."


def _sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()


class StagedFiles:
    """One file arrives at a time: `offer`, any number of `append`, then `seal`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._arriving: IO[bytes] | None = None

    def check_space(self, sizes: dict[str, int]) -> None:
        def held_bytes(sha256: str) -> int:
            for name in (sha256, f"{sha256}.part"):
                with suppress(OSError):
                    return (self.folder / name).stat().st_size
            return 0

        needed = sum(max(0, size - held_bytes(sha256)) for sha256, size in sizes.items())
        if needed > (free := free_disk_bytes(self.folder)):
            raise RunError(
                f"the partition needs {format_size(needed)} more in {self.folder}, "
                f"where the disk has {format_size(free)} free. {_WAY_OUT}"
            )

    def offer(self, sha256: str, size_bytes: int) -> int | None:
        """Where to go on from, or None if the file is here and intact."""
        whole, partial = self.folder / sha256, self.folder / f"{sha256}.part"
        with self._disk_errors():
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            self.folder.mkdir(exist_ok=True)
            while not (whole.exists() and _sha256(whole) == sha256):
                file = partial.open("ab", buffering=0)
                fcntl.flock(file, fcntl.LOCK_EX)  # another job, or another host with this home, may be at it
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(file.fileno()), partial.stat()):
                        if partial.stat().st_size > size_bytes:
                            file.truncate(0)
                        self._arriving = file
                        return partial.stat().st_size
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
        with self._arriving, self._disk_errors():
            if _sha256(partial) != partial.stem:
                partial.unlink()
                return False
            partial.replace(partial.with_suffix(""))
        return True

    def clean(self, everything: bool) -> list[str]:
        """Remove transfers that were broken off; with `everything`, whole files too."""
        freed = []
        for path in self.folder.glob("*" if everything else "*.part"):
            if _OUR_NAME.fullmatch(path.name):
                with path.open("r+b") as file, suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    freed.append(path.stat().st_size)
                    path.unlink()
        return [f"{len(freed)} staged files ({format_size(sum(freed))})"] if freed else []

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write to {self.folder}: {error.strerror}. {_WAY_OUT}") from None
