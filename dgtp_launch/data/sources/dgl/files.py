"""DGL's own files. They hold tensors only, so loading them runs no code. Only this needs DGL."""

import os
from pathlib import Path
from typing import Any

from dgtp_launch.data.sources.base import Data
from dgtp_launch.spec.errors import InputError


def damaged(file: Path, problem: str) -> InputError:
    return InputError(f"{file} is damaged: {problem}. Copy it again, or make it again.")


def _dgl(file: Path) -> Any:
    os.environ.setdefault("DGLBACKEND", "pytorch")  # or DGL writes its choice to the home folder
    try:
        import dgl
    except ImportError:
        raise InputError(
            f"Reading {file} needs DGL, which is not installed and needs Python 3.10 or 3.11. Run "
            "dgtp-launch under Python 3.11, or convert the whole graph g where you have DGL: numpy.savez("
            '"graph.npz", edges=torch.stack(g.edges()), **g.ndata)'
        ) from None
    return dgl


def load_graphs(file: Path) -> tuple[list[Any], dict[str, Any]]:
    dgl = _dgl(file)
    try:
        return dgl.load_graphs(str(file))
    except (dgl.DGLError, ValueError, IndexError):
        raise damaged(file, "DGL cannot read it") from None


def load_tensors(file: Path) -> Data:
    dgl = _dgl(file)
    try:
        return _arrays(dgl.data.utils.load_tensors(str(file)))
    except (dgl.DGLError, ValueError, IndexError):
        raise damaged(file, "DGL cannot read it") from None


def as_arrays(tensors: Any) -> Data:
    return {name.rpartition("/")[2]: values for name, values in _arrays(tensors).items()}


def _arrays(tensors: Any) -> Data:
    """NumPy has no bfloat16."""
    return {
        name: (tensor.float() if "bfloat16" in str(tensor.dtype) else tensor).numpy()
        for name, tensor in tensors.items()
    }
