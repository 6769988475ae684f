"""Compiling the hosts' inner loops at import, so that a zygote does it once for all its tasks."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

IDS = types.Array(types.int64, 1, "C", readonly=True)


def compiled_now(signature: Any) -> Callable[[Any], Any]:
    def compile_function(function: Any) -> Any:
        options = {"nogil": True, "error_model": "numpy"}
        try:
            return numba.njit(signature, cache=True, **options)(function)
        except RuntimeError:  # neither the package's folder nor the user's cache is writable
            return numba.njit(signature, **options)(function)

    return compile_function
