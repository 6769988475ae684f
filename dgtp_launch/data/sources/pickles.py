"""Some data is published as pickles. From those, arrays and containers are built, and no code is run."""

import pickle
import re
import zipfile
import zlib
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
TORCH_STORAGES = {
    **{"Long": "<i8", "Int": "<i4", "Short": "<i2", "Char": "i1", "Byte": "u1", "Bool": "?"},
    **{"Double": "<f8", "Float": "<f4", "Half": "<f2", "BFloat16": "<u2"},
}
DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, RuntimeError, TypeError, AttributeError, OverflowError),
    *(zlib.error, zipfile.BadZipFile, pickle.UnpicklingError),
)


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if _SPARSE.fullmatch(f"{module}.{name}"):
            return getattr(sparse, name)
        if not _ALLOWED.fullmatch(f"{module}.{name}"):
            raise pickle.UnpicklingError(f"a file asks to run {module}.{name}, which is not allowed")
        return super().find_class(module, name)


class _Inert:
    """It stands in for any class of PyG's, and only keeps what that was saved with."""

    state: Any = None

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        self.state = state


class _Tensors(pickle.Unpickler):
    """For the pickle in a zip file of torch's. Tensors become arrays."""

    def __init__(self, file: IO[bytes], archive: zipfile.ZipFile, folder: str) -> None:
        super().__init__(file)
        self._archive, self._folder = archive, folder

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name.removesuffix("Storage") in TORCH_STORAGES:
            return TORCH_STORAGES[name.removesuffix("Storage")]
        if module.startswith("torch_geometric.data."):
            return type(name, (_Inert,), {})
        # A fresh function each time, since a pickle may set the attributes of what it is given.
        known = {
            "torch._utils._rebuild_tensor_v2": lambda *parts: tensor_view(*parts),
            "collections.OrderedDict": OrderedDict,
        }
        if found := known.get(f"{module}.{name}"):
            return found
        # Not even NumPy's constructors, which can make objects of raw bytes.
        raise pickle.UnpicklingError(f"a file asks to run {module}.{name}, which is not allowed")

    def persistent_load(self, storage: Any) -> np.ndarray:
        _, dtype, key, *_ = storage
        values = np.frombuffer(self._archive.read(f"{self._folder}/data/{key}"), dtype)
        return (values.astype(np.uint32) << 16).view(np.float32) if dtype == "<u2" else values


def tensor_view(storage: np.ndarray, offset: int, shape: tuple, strides: tuple, *_: object) -> np.ndarray:
    """This constructor, unlike `as_strided`, refuses to reach beyond the storage."""
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage.data, offset * size, [size * step for step in strides])


def load_arrays(file: IO[bytes]) -> Any:
    return _ArraysOnly(file, encoding="latin1").load()


def load_tensors(path: Path) -> Any:
    """What `torch.save` wrote in its zip form."""
    with zipfile.ZipFile(path) as archive:
        folder = archive.namelist()[0].partition("/")[0]
        with archive.open(f"{folder}/data.pkl") as content:
            return _Tensors(content, archive, folder).load()
