"""Hashes of input files, remembered so that an unchanged file is read only once."""

import hashlib
import json
import os
import time
from contextlib import suppress
from pathlib import Path

from dgtp_launch.data.cache import make_private_folder
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Progress

_CHUNK_BYTES = 1 << 22
_SILENT_BYTES = 1 << 26
# File times are coarse, so a file this young could change again without a new time.
_SETTLED_SECONDS = 2.0


def fingerprint(files: list[Path], memory: Path, progress: Progress) -> list[str]:
    """The SHA-256 of each file. `memory` is the folder that remembers them."""
    make_private_folder(memory)
    try:
        return [_file_digest(file, memory, progress) for file in files]
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or 'the data set'}: {error.strerror}. "
            "Check that the data set is complete and readable."
        ) from None


def _file_digest(path: Path, memory: Path, progress: Progress) -> str:
    status = path.stat()
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Check the data set's file names.")
    # The change time moves even when a tool restores the modification time.
    stamp = [status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    record = memory / hashlib.sha256(os.fsencode(path)).hexdigest()
    with suppress(OSError, ValueError, TypeError):
        known_stamp, known_digest = json.loads(record.read_bytes())
        if known_stamp == stamp:
            return str(known_digest)

    settled = time.time() - status.st_ctime > _SETTLED_SECONDS
    digest = hashlib.sha256()
    shown = progress if status.st_size > _SILENT_BYTES else Progress()
    with path.open("rb") as file, shown.bar(f"Hashing {path.name}", status.st_size) as bar:
        while chunk := file.read(_CHUNK_BYTES):
            digest.update(chunk)
            bar.update(file.tell())
    if settled:
        # A record that is lost or torn costs one more reading, no more.
        with suppress(OSError):
            record.touch(mode=0o600)
            record.write_text(json.dumps([stamp, digest.hexdigest()]))
    return digest.hexdigest()
