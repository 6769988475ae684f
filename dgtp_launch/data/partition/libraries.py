"""The two builds of METIS: DGL's where DGL imports, and pymetis's elsewhere.

Each takes a symmetric graph, [nodes, constraints] weights and a number of parts, and gives each node's part.
"""

import ctypes
import functools
import importlib
import importlib.machinery
import importlib.util
import os
import sys
import traceback
from collections.abc import Callable

import numpy as np

from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.progress import Progress

Metis = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]
_METIS_OK, _METIS_ERROR_MEMORY = 1, -3


def dgl_is_installed() -> bool:
    return importlib.util.find_spec("dgl") is not None


def dgl_imports() -> bool:
    """Several releases of DGL install beside a torch that they cannot load with."""
    os.environ.setdefault("DGLBACKEND", "pytorch")
    try:
        importlib.import_module("dgl")
    except Exception:
        traceback.print_exc()
        return False
    return True


def dgl_bytes() -> int:
    """The memory that importing DGL, and torch with it, would still take."""
    return 0 if sys.modules.get("dgl") else 250 << 20


def load_dgl(progress: Progress) -> bool:
    if not dgl_is_installed():
        return False
    with progress.bar("Loading DGL"):
        if dgl_imports():
            return True
    progress.note("DGL is installed but does not import, so pymetis partitions, and not in DGL's format.")
    return False


def dgl_metis(indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray, parts: int) -> np.ndarray:
    """`dgl.metis_partition_assignment` makes the same call, but would choose the weights itself."""
    import dgl
    import torch
    from dgl.partition import _CAPI_DGLMetisPartition_Hetero as partition

    arrays = torch.from_numpy(indptr).long(), torch.from_numpy(indices).long(), torch.empty(0).long()
    graph = dgl.graph(("csc", arrays), num_nodes=len(weights))
    flat_weights = dgl.backend.to_dgl_nd(torch.from_numpy(weights.ravel()))
    return partition(graph._graph, parts, flat_weights, "k-way", True).asnumpy()


def pymetis_metis(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    parts: int,
    edge_weights: np.ndarray | None = None,
) -> np.ndarray:
    """pymetis's own function takes one weight per node, so this calls the METIS inside it."""
    library, integer = _pymetis_library()
    if max(len(indices), weights.sum(axis=0).max()) > np.iinfo(integer).max:
        raise InputError(
            "This graph has too many edges for a pymetis built with 32-bit integers. "
            "Install its wheel: pip install --force-reinstall --only-binary :all: pymetis"
        )
    nodes, constraints, count, cut = (np.array([n], dtype=integer) for n in (*weights.shape, parts, 0))
    arrays = [np.ascontiguousarray(array, dtype=integer) for array in (indptr, indices, weights)]
    assignment = np.zeros(len(weights), dtype=integer)
    edge_weights = None if edge_weights is None else np.ascontiguousarray(edge_weights, dtype=integer)
    # No sizes, equal parts, and METIS's own tolerance and options.
    arguments = [nodes, constraints, *arrays, None, edge_weights, count, None, None, None, cut, assignment]
    status = library.METIS_PartGraphKway(
        *(None if array is None else ctypes.c_void_p(array.ctypes.data) for array in arguments)
    )
    if status == _METIS_ERROR_MEMORY:
        raise MemoryError
    if status != _METIS_OK:
        raise RunError(f"METIS failed with status {status}. Try another number of hosts.")
    return assignment.astype(np.int64, copy=False)


@functools.cache
def _pymetis_library() -> tuple[ctypes.CDLL, np.dtype]:
    package = importlib.util.find_spec("pymetis")
    folders = package.submodule_search_locations if package else None
    module = importlib.machinery.PathFinder.find_spec("_internal", folders) if folders else None
    if module is None:
        raise InputError("Partitioning needs pymetis. Run: pip install pymetis")
    # DGL, even if it then fails to import, offers its own METIS to every library that is loaded after it.
    library = ctypes.CDLL(module.origin, mode=getattr(os, "RTLD_DEEPBIND", 0))
    return library, importlib.import_module("pymetis").zero_copy_dtype()
