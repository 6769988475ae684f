"""Keeping numba's compiled code on disk where that works, and doing without where it does not."""

import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """numba's own cache fails the call on a full quota, or on a file that it cannot read."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            return self._forget()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._forget()

    def _forget(self) -> None:
        # The index is written before the code, so it could now name the code of an earlier source.
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()


def keep_compiled(dispatcher: Any, function: Any) -> Any:
    """In place of `cache=True`, for what `numba.njit` has made of `function`."""
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache is writable
        dispatcher._cache = _OptionalCache(function)
    return dispatcher
