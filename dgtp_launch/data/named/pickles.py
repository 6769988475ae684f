"""Some public sets are published as pickles. From those, arrays and containers are built, and no more."""

import pickle
import re
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

_ALLOWED = re.compile(
    r"numpy\.(ndarray|dtype|matrix|_?core\.(multiarray\.(_reconstruct|scalar)|numeric\._frombuffer))"
    r"|collections\.defaultdict|(builtins|__builtin__)\.(list|object|bytes)"
    r"|copy_?reg\._reconstructor|_codecs\.encode"
)
# SciPy has moved these classes since the files were written.
_SPARSE = re.compile(r"scipy\.sparse\._?(csr|csc|coo|lil)\.\1_matrix")
_TORCH_MAGIC_NUMBER = 0x1950A86A20F9469CFC6C
_TORCH_STORAGES = {"LongStorage": "<i8", "IntStorage": "<i4"}


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if _SPARSE.fullmatch(f"{module}.{name}"):
            return getattr(sparse, name)
        if not _ALLOWED.fullmatch(f"{module}.{name}"):
            raise pickle.UnpicklingError(f"a file asks to run {module}.{name}, which is not allowed")
        return super().find_class(module, name)


class _ArraysAndTensors(_ArraysOnly):
    """For the pickle in a zip file of torch's. Tensors of ids become arrays."""

    def __init__(self, file: IO[bytes], archive: zipfile.ZipFile, folder: str) -> None:
        super().__init__(file)
        self._archive, self._folder = archive, folder

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name in _TORCH_STORAGES:
            return _TORCH_STORAGES[name]
        known = {"torch._utils._rebuild_tensor_v2": _tensor, "collections.OrderedDict": OrderedDict}
        return known.get(f"{module}.{name}") or super().find_class(module, name)

    def persistent_load(self, storage: Any) -> bytes | np.ndarray:
        _, dtype, key, *_ = storage
        return np.frombuffer(self._archive.read(f"{self._folder}/data/{key}"), dtype)


def _tensor(storage: np.ndarray, offset: int, shape: tuple, strides: tuple, *_: object) -> np.ndarray:
    """This constructor, unlike `as_strided`, refuses to reach beyond the storage."""
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage.data, offset * size, [size * step for step in strides])


def load_arrays(file: IO[bytes]) -> Any:
    return _ArraysOnly(file, encoding="latin1").load()


def load_torch_file(path: Path) -> Any:
    """What `torch.save` wrote, in its zip form or in the one from before torch 1.6."""
    with path.open("rb") as file:
        if file.peek(2)[:2] == b"PK":
            with zipfile.ZipFile(file) as archive:
                folder = archive.namelist()[0].partition("/")[0]
                with archive.open(f"{folder}/data.pkl") as content:
                    return _ArraysAndTensors(content, archive, folder).load()
        if load_arrays(file) != _TORCH_MAGIC_NUMBER:
            raise pickle.UnpicklingError(f"{path.name} was not written by torch")
        _version, _system, value = (load_arrays(file) for _ in range(3))
        return value
