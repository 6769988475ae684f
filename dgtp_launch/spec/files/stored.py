"""Files that we write and read again. Each carries a format version and appears whole or not at all."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeVar

from pydantic import BaseModel, ValidationError

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.system import nameless_file


class Stored(BaseModel):
    version: int = 1


Document = TypeVar("Document", bound=Stored)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.draft")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is completely on disk."""
    draft = _draft_of(path)
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_unseen(path: Path) -> Iterator[IO[bytes]]:
    """Like `replacing`, for a large file in a folder of the user's: even a killed process leaves no draft.

    The file has no name until it is whole, where the file system allows that. NFS does not.
    """
    draft = _draft_of(path)
    try:
        with _nameless(path.parent) as trial:
            _give_name(trial, draft)
    except OSError:
        can_name = False
    else:
        can_name = True
        draft.unlink()
    if not can_name:
        with replacing(path) as file:
            yield file
        return
    try:
        with _nameless(path.parent) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            _give_name(file, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _nameless(folder: Path) -> IO[bytes]:
    return os.fdopen(nameless_file(folder, os.O_WRONLY, 0o666), "wb")


def _give_name(file: IO[bytes], path: Path) -> None:
    # The path is absolute, so src_dir_fd only makes Python call linkat, which follows the link in /proc.
    os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())


def save(document: Stored, path: Path, indent: int | None = 2) -> None:
    with replacing(path) as file:
        file.write(document.model_dump_json(indent=indent).encode() + b"\n")


def parse(kind: type[Document], content: bytes, source: Path) -> Document:
    noun = kind.__name__.lower()
    try:
        values = json.loads(content)
        if values["version"] > kind.model_fields["version"].default:
            raise InputError(f"{source} was written by a newer dgtp-launch. Upgrade to open it.")
        return kind.model_validate(values)
    except (ValueError, KeyError, TypeError, RecursionError, ValidationError):
        raise InputError(
            f"{source} is damaged, or is not a {noun}. Check the path, or make it again."
        ) from None


def load(kind: type[Document], path: Path) -> Document:
    try:
        content = path.read_bytes()
    except OSError as error:
        noun = kind.__name__.lower()
        raise InputError(f"Cannot read the {noun} {path}: {error.strerror}. Check the path.") from None
    return parse(kind, content, path)


def default_data_dir() -> Path:
    """Where data sets, partitions and staged files are kept, on the launcher and on each host."""
    if chosen := os.environ.get("DGTP_DATA_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dgtp-launch"
