"""The arrays that `torch.save` wrote are unpacked to the disk and mapped. No code is run, nor torch imported.

OGB saves NumPy arrays, whose bytes lie inside the pickle, where an unpickler would hold each several times.
So the pickle is first copied without its long strings, and those are mapped in their place.
"""

import codecs
import io
import pickle
import pickletools
import re
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from dgtp_launch.data.named.pieces import spooled
from dgtp_launch.data.sources.pickles import TORCH_STORAGES, tensor_view

_MAGIC_NUMBER = 0x1950A86A20F9469CFC6C
_PIECE_BYTES = 1 << 20
_LONG_BYTES = 1 << 12
_OPCODES = {each.code.encode("latin1"): each for each in pickletools.opcodes}
# Before protocol 3, bytes are saved as the text that they are in Latin-1.
_TEXTS = {"BINUNICODE": 4, "BINUNICODE8": 8}
_LENGTH_BYTES = _TEXTS | {"BINBYTES": 4, "BINBYTES8": 8, "BYTEARRAY8": 8}


def map_torch_file(path: Path) -> dict[str, np.ndarray]:
    """A dictionary of arrays or tensors, in the zip form or in the one from before torch 1.6."""
    with path.open("rb") as file:
        if file.peek(2)[:2] == b"PK":
            with zipfile.ZipFile(file) as archive:
                folder = archive.namelist()[0].partition("/")[0]
                with archive.open(f"{folder}/data.pkl") as content:
                    saved = _load(content, lambda key: archive.open(f"{folder}/data/{key}"))
        elif _load(file) == _MAGIC_NUMBER:
            _version, _system, saved = (_load(file) for _ in range(3))
        else:
            raise pickle.UnpicklingError(f"{path.name} was not written by torch")
    return {key: each.values if isinstance(each, _Array) else np.asarray(each) for key, each in saved.items()}


class _Type:
    """It stands in for a dtype, whose saved state could make NumPy take raw bytes for objects."""

    def __init__(self, code: str) -> None:
        self.code, self.byte_order = code, "="

    def __setstate__(self, state: tuple) -> None:
        self.byte_order = state[1]


class _Array:
    """It stands in for an ndarray, which would copy its bytes."""

    values: np.ndarray

    def __setstate__(self, state: tuple) -> None:
        *_, shape, dtype, is_fortran, content = state
        self.values = _from_buffer(content, dtype, shape, "F" if is_fortran else "C")


def _from_buffer(content: Any, saved: _Type, shape: tuple[int, ...], order: Any) -> np.ndarray:
    if (dtype := np.dtype(saved.byte_order + saved.code)).kind not in "biuf":
        raise pickle.UnpicklingError("an array holds something other than numbers")
    return np.frombuffer(content, dtype).reshape(shape, order=order)


class _Unpickler(pickle.Unpickler):
    def __init__(
        self, file: IO[bytes], strings: list[np.ndarray], storage: Callable[[str], IO[bytes]] | None
    ) -> None:
        super().__init__(file, encoding="latin1")
        self._strings, self._storage = strings, storage

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name.removesuffix("Storage") in TORCH_STORAGES:
            return TORCH_STORAGES[name.removesuffix("Storage")]
        # Fresh functions each time, since a pickle may set the attributes of what it is given.
        known = {
            "numpy.ndarray": "ndarray",
            "numpy.dtype": lambda code, *_: _Type(code),
            "numpy.core.multiarray._reconstruct": lambda *_: _Array(),
            "numpy.core.numeric._frombuffer": lambda *parts: _from_buffer(*parts),
            "_codecs.encode": lambda text, _: text.encode("latin1") if isinstance(text, str) else text,
            "__builtin__.bytes": lambda: b"",
            "collections.OrderedDict": OrderedDict,
            "torch._utils._rebuild_tensor_v2": lambda *parts: tensor_view(*parts),
        }
        if found := known.get(re.sub(r"^numpy\._core", "numpy.core", f"{module}.{name}")):
            return found
        raise pickle.UnpicklingError(f"a file asks to run {module}.{name}, which is not allowed")

    def persistent_load(self, saved: Any) -> np.ndarray:
        if isinstance(saved, int):
            return self._strings[saved]
        _, dtype, key, *_ = saved
        if self._storage is None or dtype not in TORCH_STORAGES.values():
            raise pickle.UnpicklingError("a file holds tensors in a form that is not read")
        with self._storage(key) as file:
            return _mapped(iter(lambda: file.read(_PIECE_BYTES), b"")).view(dtype)


class _Copying:
    """Keeps what pickletools reads of an opcode's argument."""

    def __init__(self, file: IO[bytes], copy: IO[bytes]) -> None:
        self._file, self._copy = file, copy

    def read(self, size: int) -> bytes:
        self._copy.write(content := self._file.read(size))
        return content

    def readline(self) -> bytes:
        self._copy.write(content := self._file.readline())
        return content


def _load(file: IO[bytes], storage: Callable[[str], IO[bytes]] | None = None) -> Any:
    """The file's next pickle."""
    short, code = io.BytesIO(), b""
    strings: list[np.ndarray] = []
    while code != pickle.STOP:
        if (opcode := _OPCODES.get(code := file.read(1))) is None:
            raise pickle.UnpicklingError("a file is cut short, or was not written by torch")
        if opcode.name == "FRAME":  # Frames are optional, and their lengths no longer hold.
            file.read(8)
        elif opcode.name not in _LENGTH_BYTES:
            short.write(code)
            if opcode.arg:
                opcode.arg.reader(_Copying(file, short))  # type: ignore[arg-type]
        elif (
            size := int.from_bytes(length := file.read(_LENGTH_BYTES[opcode.name]), "little")
        ) < _LONG_BYTES:
            short.write(code + length + file.read(size))
        else:
            short.write(pickle.BININT + len(strings).to_bytes(4, "little") + pickle.BINPERSID)
            pieces = _next_bytes(file, size)
            strings.append(_mapped(_as_latin1(pieces) if opcode.name in _TEXTS else pieces))
    return _Unpickler(io.BytesIO(short.getvalue()), strings, storage).load()


def _next_bytes(file: IO[bytes], size: int) -> Iterator[bytes]:
    while size and (piece := file.read(min(_PIECE_BYTES, size))):
        size -= len(piece)
        yield piece


def _as_latin1(pieces: Iterator[bytes]) -> Iterator[bytes]:
    return (text.encode("latin1") for text in codecs.iterdecode(pieces, "utf-8"))


def _mapped(pieces: Iterator[bytes]) -> np.ndarray:
    return spooled((np.frombuffer(piece, np.uint8) for piece in pieces), np.uint8)
