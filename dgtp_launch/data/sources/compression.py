"""A compressed file is unpacked as it is read, and refused if it would grow without end."""

import io
import lzma
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from dgtp_launch.data import names, scratch
from dgtp_launch.data.room import require_disk
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size

_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", **{b"BZh%d1AY" % n: "bz2" for n in range(1, 10)}}
_DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError)
# Real tables pack at most a few dozen to one. Below the size, reading is quicker than asking.
_MOST_RATIO, _HARMLESS_BYTES = 300, 1 << 31
_START_BYTES = 1 << 11


def require_sane_growth(path: Path, packed_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > max(_HARMLESS_BYTES, _MOST_RATIO * packed_bytes):
        raise InputError(
            f"{path} expands from {format_size(packed_bytes)} to about {format_size(unpacked_bytes)}, far "
            "more than a table does. Check that it is the right file. If it is, save it without compression."
        )


def damaged(path: Path, error: BaseException) -> InputError:
    reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200] or "it is cut short"
    return InputError(f"Cannot read {path}: {reason}. Check that the file is whole.")


class _Unpacking(io.RawIOBase):
    def __init__(self, path: Path, file: IO[bytes], stream: Any) -> None:
        self._path, self._file, self._stream, self._done = path, file, stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            content = self._stream.read(min(len(buffer), 1 << 22))
        except _DAMAGE as error:
            raise damaged(self._path, error) from None
        buffer[: len(content)] = content
        self._done += len(content)
        if self._done > _HARMLESS_BYTES // 8:  # Enough to tell where it is heading.
            size = self._path.stat().st_size
            require_sane_growth(self._path, size, self._done * size // max(1, self._file.tell()))
        return len(content)


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    def is_hidden(name: str) -> bool:
        return any(part.startswith((".", "__MACOSX")) for part in name.removeprefix("./").split("/"))

    return [each for each in archive.infolist() if not each.is_dir() and not is_hidden(each.filename)]


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        stream: Any = None
        try:
            start = (file := stack.enter_context(path.open("rb"))).peek(8)
            if codec := next((name for mark, name in _CODECS.items() if start.startswith(mark)), None):
                stream = pa.CompressedInputStream(pa.PythonFile(file, "r"), codec)
            elif start.startswith(b"\xfd7zX"):
                stream = stack.enter_context(lzma.open(file))
            elif start.startswith(b"PK\x03\x04"):
                members = _members(archive := zipfile.ZipFile(file))
                if "[Content_Types].xml" in archive.namelist():
                    file.seek(0)
                elif len(members) == 1:
                    stream = archive.open(members[0])
                else:
                    raise InputError(
                        f"{path} holds several files: {names.listed([each.filename for each in members])}. "
                        "Give it as --dataset, or unzip it and name one."
                    )
        except _DAMAGE as error:
            raise damaged(path, error) from None
        yield io.BufferedReader(_Unpacking(path, file, stream), 1 << 16) if stream else file


def first_bytes(path: Path) -> bytes:
    with unpacked(path) as file:
        return file.read(_START_BYTES)


def seekable(path: Path) -> Path:
    """The file itself, or an unpacked copy for a format that is not read from its start to its end."""
    with unpacked(path) as file:
        if file.seekable():
            return path
        with (copy := scratch.new_folder() / "unpacked").open("wb") as target:
            shutil.copyfileobj(file, target)
    return copy


def unzipped(path: Path) -> Path:
    """A temporary folder with the archive's files, or the one folder or file that it holds."""
    folder = scratch.new_folder()
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(each.file_size for each in _members(archive))
            require_sane_growth(path, path.stat().st_size, size)
            require_disk(size, folder, f"Unpacking {path}")
            archive.extractall(folder, _members(archive))
    except _DAMAGE as error:
        raise damaged(path, error) from None
    while folder.is_dir() and len(inside := list(folder.iterdir())) == 1:
        if inside[0].is_file() and inside[0].suffix.lower() in (".csv", ".tsv", ".txt"):
            break
        folder = inside[0]
    return folder
