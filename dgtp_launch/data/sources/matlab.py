"""A MATLAB file's variables are named arrays, as those of an .npz file are."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from dgtp_launch.data.columns.arrays import Arrays
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.errors import InputError


def read(path: Path, with_edge_data: bool) -> Arrays:
    require_memory(4 * path.stat().st_size, f"Reading {path}")
    try:
        with path.open("rb") as file:
            found = {
                name: _plain(each) for name, each in io.loadmat(file).items() if not name.startswith("__")
            }
    except NotImplementedError:
        raise InputError(f"{path} is in MATLAB's format 7.3. Save it again with save(..., '-v7').") from None
    except Exception as error:  # A damaged file raises whatever its parser happens to.
        raise InputError(f"{path} is damaged, or is no MATLAB file ({error}). Copy it again.") from None
    return Arrays.of(path, {name: each for name, each in found.items() if each.dtype.kind in "biufU"})


def _plain(values: Any) -> Any:
    if sparse.issparse(values):
        values.tocsc().check_format(full_check=True)
        return values.tocoo()
    return np.ravel(values) if 1 in values.shape else values  # MATLAB has no vectors.
