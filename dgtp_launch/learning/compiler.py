"""Compiling the hosts' inner loops at import, so that a zygote does it once for all its tasks."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba import types

from dgtp_launch.planner.jit_cache import keep_compiled

IDS = types.Array(types.int64, 1, "C", readonly=True)


def compiled_now(signature: Any) -> Callable[[Any], Any]:
    def compile_function(function: Any) -> Any:
        dispatcher = keep_compiled(numba.njit(nogil=True, error_model="numpy")(function), function)
        if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
            for each in signature if isinstance(signature, list) else [signature]:
                dispatcher.compile(each)
            dispatcher.disable_compile()
        return dispatcher

    return compile_function


def compiled_when_called(signature: Any) -> Callable[[Any], Any]:
    """For a loop that many jobs never reach, so that their start does not wait for it."""

    def wrap(function: Any) -> Any:
        compiled = cache(lambda: compiled_now(signature)(function))
        return lambda *arguments: compiled()(*arguments)

    return wrap
