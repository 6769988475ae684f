"""NumPy's .npz and .npy files are opened so that none can run code."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from scipy import sparse

from dgtp_launch.data.columns.arrays import Arrays
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.errors import InputError

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, TokenError, SyntaxError)
_SPARSE_PIECES = ("data", "indices", "indptr", "row", "col", "shape", "format", "_is_array")


@contextmanager
def _explaining_damage(path: Path, saver: str) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        raise InputError(
            f"{path} is damaged, or is not an {path.suffix} file ({error}). "
            f"Copy it again, or save it with numpy.{saver}."
        ) from None


def _read_array(file: IO[bytes], what: str) -> np.ndarray:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    raise InputError(
        f"{what} holds Python objects, and loading those could run code. Save it as an array of numbers "
        "or of text, or a sparse matrix as NAME_data, NAME_indices, NAME_indptr and NAME_shape."
    )


def map_npy(path: Path) -> np.ndarray:
    with _explaining_damage(path, "save"), path.open("rb") as file:
        with suppress(ValueError):
            return np.asarray(np.lib.format.open_memmap(path, "r"))
        require_memory(path.stat().st_size, f"Reading {path}")
        return _read_array(file, str(path))  # which names what is wrong


def unpacked_bytes(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def read(path: Path, with_edge_data: bool = False) -> Arrays:
    archive = _Archive(path)
    return Arrays(path, archive.names, archive.array)


class _Archive:
    """An .npz file. The pieces of a sparse matrix, such as `adj_indptr`, appear as one name: `adj`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _explaining_damage(path, "savez"), zipfile.ZipFile(path) as archive:
            self._members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            for member in self._members.values():
                # Opening compares the two copies of the name, so damage cannot pass for a missing split.
                archive.open(member).close()
                if b"PK\x01\x02" in member.comment + member.extra:
                    raise ValueError("its list of arrays is cut short")
        self._prefixes = {
            name.removesuffix(last).rstrip("_./") or "adj": name.removesuffix(last)
            for name in self._members
            for first, last in (("indices", "indptr"), ("row", "col"))
            if name.endswith(last) and name.removesuffix(last) + first in self._members
        }
        pieces = {prefix + piece for prefix in self._prefixes.values() for piece in _SPARSE_PIECES}
        self.names = [name for name in self._members if name not in pieces] + list(self._prefixes)

    def array(self, name: str) -> Any:
        if name in self._prefixes:
            return self._matrix(name)
        require_memory(self._members[name].file_size, f"Reading {self.path}")
        with (
            _explaining_damage(self.path, "savez"),
            zipfile.ZipFile(self.path) as archive,
            archive.open(self._members[name]) as file,
        ):
            return _read_array(file, f"{self.path}: {name}")

    def _matrix(self, name: str) -> sparse.coo_matrix:
        prefix = self._prefixes[name]
        pieces = {p: self.array(prefix + p) for p in _SPARSE_PIECES if prefix + p in self._members}
        try:
            return _sparse_matrix(pieces)
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            raise InputError(
                f"{self.path}: the arrays {prefix}* do not make a sparse matrix ({error}). "
                "Save the data, indices, indptr and shape of a CSR matrix."
            ) from None


def _sparse_matrix(pieces: dict[str, np.ndarray]) -> sparse.coo_matrix:
    shape = tuple(pieces["shape"].tolist()) if "shape" in pieces else None
    data = pieces.get("data", np.ones(len(pieces["indices" if "indptr" in pieces else "row"]), np.uint8))
    data = data.astype(np.float32) if data.dtype == np.float16 else data
    if "indptr" not in pieces:
        return sparse.coo_matrix((data, (pieces["row"], pieces["col"])), shape=shape)
    by_column = shape is not None and len(pieces["indptr"]) != shape[0] + 1
    if "format" in pieces:
        by_column = pieces["format"].astype(str).item() == "csc"
    layout = sparse.csc_matrix if by_column else sparse.csr_matrix
    matrix = layout((data, pieces["indices"], pieces["indptr"]), shape=shape)
    # SciPy's compiled code trusts the indices.
    matrix.check_format(full_check=True)
    return matrix.tocoo()
