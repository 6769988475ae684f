"""Compiling the planner's inner loops."""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from dgtp_launch.planner.jit_cache import keep_compiled

Function = TypeVar("Function", bound=Callable[..., Any])

_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)


# numba judges its cache by one file, though code and types come from others, and it fails on a cache that
# names a type which is gone. So cached functions are named after all the source that goes into them.
_SOURCES = ("simulator/*.py", "search/moves.py", "capacity.py")
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(
        path.read_bytes() for pattern in _SOURCES for path in sorted(Path(__file__).parent.glob(pattern))
    )
).hexdigest()[:12]


def clock() -> float:
    """Seconds that stand still during compilation, so that a first search gets as long as any other."""
    return time.monotonic() - (_compiling.duration if _compiling.done else 0.0)


def compiled(function: Function) -> Function:
    """Compile at first use. The function cannot allocate: without reference counts, calls are far cheaper."""
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    options["nogil"] = True  # The launcher's heartbeats go on during a long simulation.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    return cast(Function, keep_compiled(numba.njit(**options)(function), function))


def inner(function: Function) -> Function:
    """A helper that only compiled functions call. Leaving out its Python wrapper shortens compilation."""
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(forceinline=True, **options)(function))
