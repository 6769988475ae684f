"""Compiling the planner's inner loops."""

import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_compiling = event.TimingListener()
event.register("numba:compiler_lock", _compiling)


def clock() -> float:
    """Seconds that stand still during compilation, so that a first search gets as long as any other."""
    return time.monotonic() - (_compiling.duration if _compiling.done else 0.0)


def compiled(function: Function) -> Function:
    """Compile at first use. The function cannot allocate: without reference counts, calls are far cheaper."""
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    options["nogil"] = True  # The launcher's heartbeats go on during a long simulation.
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(Function, numba.njit(**options)(function))


def inner(function: Function) -> Function:
    """A helper that only compiled functions call. Leaving out its Python wrapper shortens compilation."""
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(forceinline=True, **options)(function))
