"""A part's share of the splits is the rows of their arrays that its host gets.

A partition keeps each of these arrays whole, and in the order of the parts. A share is a range of its rows,
so it is sent straight from that file.
"""

import hashlib
import io
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from dgtp_launch.data.arrays import map_array
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.data.partition import ArrayFile, Partition
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import replacing

_CHUNK_BYTES = 1 << 20
_CHECKSUMS = "shares.json"
_Checksums = TypeAdapter(dict[str, list[str]])


@dataclass(frozen=True)
class Excerpt:
    """It stands for a file that holds `header`, and then the bytes of `path` from `start` up to `stop`."""

    path: Path
    start: int
    stop: int
    header: bytes = b""

    @property
    def size_bytes(self) -> int:
        return len(self.header) + self.stop - self.start

    def chunks(self, chunk_bytes: int, offset: int = 0) -> Iterator[bytes]:
        if offset < len(self.header):
            yield self.header[offset:]
        with self.path.open("rb") as file:
            file.seek(self.start + max(0, offset - len(self.header)))
            while chunk := file.read(max(0, min(chunk_bytes, self.stop - file.tell()))):
                yield chunk


def damage_to(path: Path) -> InputError:
    folder = next((each for each in path.parents if (each / "partition.json").exists()), path)
    return InputError(
        f"The partition is damaged: {path} does not match its checksum. "
        f"Delete {folder}, and the next run makes it again."
    )


class SplitShares:
    """Only `files` reads the arrays through. The rest takes a few of their rows."""

    def __init__(self, partition: Partition, folder: Path) -> None:
        self._partition, self._folder = partition, folder

    @cached_property
    def offsets(self) -> dict[str, list[int]]:
        """For each array that hosts need, the row at which each part's share starts, and then the total.

        Only the launcher scores, so the labels of validation and the test stay with it.
        """
        names, offsets = self._partition.files, {}
        for split in SPLITS:
            leading = f"{split}_edges" if f"{split}_edges" in names else f"{split}_ids"
            if leading not in names:
                continue
            rows = map_array(self._folder, leading)
            nodes = rows if rows.ndim == 1 else rows[:, 0]
            # NumPy's search would copy a column first.
            starts = [bisect_left(nodes, first) for first in self._partition.boundaries[:-1]]
            following = ["train_labels"] if split == "train" else [f"{split}_negatives", f"{split}_rivals"]
            following += [f"{split}_times", f"{split}_columns"]
            for name in (leading, *(each for each in following if each in names)):
                # Negatives need not be as many as the edges, and are dealt out in proportion to them.
                total = len(map_array(self._folder, name))
                offsets[name] = [start * total // max(len(rows), 1) for start in starts] + [total]
        return offsets

    def size_bytes(self, part: int) -> int:
        return sum(excerpts[part].size_bytes for excerpts in self._excerpts.values())

    @cached_property
    def files(self) -> list[dict[str, tuple[Excerpt, ArrayFile]]]:
        """For each part, its shares as .npy files, by their names among the part's arrays."""
        files: list[dict[str, tuple[Excerpt, ArrayFile]]] = [{} for _ in range(self._partition.parts)]
        for name, checksums in self._checksums().items():
            for part, (excerpt, sha256) in enumerate(zip(self._excerpts[name], checksums, strict=True)):
                file = ArrayFile(size_bytes=excerpt.size_bytes, sha256=sha256)
                files[part][f"part{part}/{name}"] = excerpt, file
        return files

    @cached_property
    def _excerpts(self) -> dict[str, list[Excerpt]]:
        return {name: self._cut(name, offsets) for name, offsets in self.offsets.items()}

    def _cut(self, name: str, offsets: list[int]) -> list[Excerpt]:
        array, path, excerpts = map_array(self._folder, name), self._folder / f"{name}.npy", []
        first_byte, row_bytes = path.stat().st_size - array.nbytes, array[:1].nbytes
        for start, stop in pairwise(offsets):
            header = io.BytesIO()
            described = np.lib.format.header_data_from_array_1_0(array[start:stop])
            np.lib.format.write_array_header_1_0(header, described)
            ends = first_byte + start * row_bytes, first_byte + stop * row_bytes
            excerpts.append(Excerpt(path, *ends, header.getvalue()))
        return excerpts

    def _checksums(self) -> dict[str, list[str]]:
        """They are kept beside the partition, so that only its first run reads the arrays for them."""
        path, known = self._folder / _CHECKSUMS, {}
        with suppress(OSError, ValueError):
            known = _Checksums.validate_json(path.read_bytes())
        keys = {
            name: hashlib.sha256(
                repr((self._partition.files[name].sha256, _places(each))).encode()
            ).hexdigest()
            for name, each in self._excerpts.items()
        }
        if missing := {key: self._hashed(name) for name, key in keys.items() if key not in known}:
            known |= missing
            with suppress(OSError):
                with replacing(path) as file:
                    file.write(_Checksums.dump_json(known))
                path.chmod(0o600)
        return {name: known[key] for name, key in keys.items()}

    def _hashed(self, name: str) -> list[str]:
        """The same pass checks the whole array, or a share would vouch for damaged rows."""
        excerpts, checksums = self._excerpts[name], []
        path = excerpts[0].path
        whole = hashlib.sha256(b"".join(Excerpt(path, 0, excerpts[0].start).chunks(_CHUNK_BYTES)))
        for excerpt in excerpts:
            own = hashlib.sha256(excerpt.header)
            for chunk in excerpt.chunks(_CHUNK_BYTES, len(excerpt.header)):
                own.update(chunk)
                whole.update(chunk)
            checksums.append(own.hexdigest())
        if whole.hexdigest() != self._partition.files[name].sha256:
            raise damage_to(path)
        return checksums


def _places(excerpts: list[Excerpt]) -> list[tuple[bytes, int, int]]:
    return [(each.header, each.start, each.stop) for each in excerpts]
