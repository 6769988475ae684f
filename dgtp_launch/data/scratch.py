"""Arrays that grow with the edges or the features lie in temporary files, and are mapped.

A small array stays in memory, so a small graph takes the same path without touching the disk.
"""

import atexit
import mmap
import os
import shutil
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from dgtp_launch.data import room
from dgtp_launch.data.arrays import as_bytes, row_chunks
from dgtp_launch.data.cache import make_private_folder
from dgtp_launch.spec.files.system import nameless_file, reserve
from dgtp_launch.spec.progress import Bar

IN_MEMORY_BYTES = 1 << 24
# Each thread holds a batch or two, so their number follows the budget as well as the cores.
_BUDGET_BYTES_PER_THREAD = 384 << 20
Item = TypeVar("Item")
Result = TypeVar("Result")


class _Space:
    def __init__(self, parent: Path | None, bar: Bar) -> None:
        self._parent, self.bar = parent, bar

    @cached_property
    def folder(self) -> Path:
        try:
            return Path(tempfile.mkdtemp("", ".scratch-", self._parent and make_private_folder(self._parent)))
        except OSError:
            return Path(tempfile.mkdtemp(prefix="dgtp-launch-"))

    def remove(self) -> None:
        if "folder" in vars(self):
            shutil.rmtree(self.folder, ignore_errors=True)


_ANYWHERE = _Space(None, Bar())
atexit.register(_ANYWHERE.remove)
_space = ContextVar("space", default=_ANYWHERE)


@contextmanager
def working_in(parent: Path) -> Iterator[None]:
    """Keep the block's temporary files under `parent`, since /tmp may be memory."""
    token = _space.set(space := _Space(parent, Bar()))
    try:
        yield
    finally:
        _space.reset(token)
        space.remove()


@contextmanager
def telling(bar: Bar) -> Iterator[None]:
    """Show on `bar` what the block's long passes `tell`."""
    space = _space.get()
    space.bar = bar
    try:
        yield
    finally:
        space.bar = Bar()


def tell(detail: str) -> None:
    _space.get().bar.update(0, detail)


def require_disk(needed_bytes: float, work: str) -> None:
    """For temporary files. Work that is too small to make any does not touch the disk here either."""
    if needed_bytes > IN_MEMORY_BYTES:
        room.require_disk(needed_bytes, _space.get().folder.parent, work)


def new_folder() -> Path:
    return Path(tempfile.mkdtemp(dir=_space.get().folder))


def new_file() -> IO[bytes]:
    """It has no name, so it goes when its last mapping does, however the process ends."""
    folder = _space.get().folder
    with suppress(OSError):
        return os.fdopen(nameless_file(folder, os.O_RDWR, 0o600), "w+b")
    return tempfile.TemporaryFile(dir=folder)


class _Mapping(mmap.mmap):
    descriptor: int


def _mapped(file: IO[bytes], shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    content = _Mapping(file.fileno(), 0)
    content.descriptor = os.dup(file.fileno())
    weakref.finalize(content, os.close, content.descriptor)
    return np.ndarray(shape, dtype, content)


def keep(array: np.ndarray, path: Path) -> None:
    """Put an array's bytes on the disk for good. A temporary file is given the name, and is not copied."""
    owner = _owner(array)
    if isinstance(owner, _Mapping) and array.nbytes == len(owner) and array.flags.c_contiguous:
        os.fsync(owner.descriptor)
        with suppress(OSError):
            # Only with a descriptor given does Python follow the link in /proc.
            return os.link(f"/proc/self/fd/{owner.descriptor}", path, src_dir_fd=owner.descriptor)
    with path.open("wb") as file:
        for rows in passing(array):
            file.write(as_bytes(array[rows]))
        file.flush()
        os.fsync(file.fileno())


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if size <= IN_MEMORY_BYTES:
        return np.zeros(shape, dtype)
    with new_file() as file:
        reserve(file, size)
        return _mapped(file, shape, dtype)


class Spool:
    """Collects an array of unknown length, some rows at a time."""

    def __init__(self, dtype: DTypeLike, *row_shape: int) -> None:
        self._held = [np.empty((0, *row_shape), dtype)]
        self._file: IO[bytes] | None = None
        self.rows = 0

    def add(self, rows: np.ndarray) -> None:
        self._held.append(np.ascontiguousarray(rows, self._held[0].dtype))
        self.rows += len(rows)
        if self._file or self.rows * rows[:1].size * self._held[0].itemsize > IN_MEMORY_BYTES:
            self._file = self._file or new_file()
            self._file.writelines(map(as_bytes, self._held))
            del self._held[1:]

    def finish(self) -> np.ndarray:
        if self._file is None:
            return np.concatenate(self._held)
        with self._file as file:
            file.flush()
            return _mapped(file, (self.rows, *self._held[0].shape[1:]), self._held[0].dtype)


def collected(chunks: Iterable[np.ndarray], dtype: DTypeLike, *row_shape: int) -> np.ndarray:
    spool = Spool(dtype, *row_shape)
    for chunk in chunks:
        spool.add(chunk)
    return spool.finish()


def where(mask: np.ndarray, array: np.ndarray) -> np.ndarray:
    """`array[mask]`, for arrays that may not fit in memory."""
    kept = (array[rows].compress(mask[rows], axis=0) for rows in passing(array, mask))
    return collected(kept, array.dtype, *array.shape[1:])


def _owner(array: object) -> object:
    while isinstance(array, np.ndarray):
        array = array.base
    return array


def selected(array: np.ndarray, is_kept: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The rows for which `is_kept`, which is given some at a time, is true."""
    chunks = (array[rows] for rows in passing(array))
    return collected((each.compress(is_kept(each), axis=0) for each in chunks), array.dtype, *array.shape[1:])


def release(array: np.ndarray) -> None:
    """Let go of the pages of a mapped array that were touched. Its content stays."""
    if isinstance(owner := _owner(array), mmap.mmap):
        owner.madvise(mmap.MADV_DONTNEED)


def passing(*arrays: np.ndarray) -> Iterator[slice]:
    """The rows of equally long arrays, in chunks that do not stay in memory."""
    for rows in row_chunks(max(arrays, key=lambda array: array[:1].size)):
        yield rows
        for array in arrays:
            release(array)


def joined(arrays: list[np.ndarray]) -> np.ndarray:
    if len(arrays) == 1:
        return arrays[0]
    chunks = (array[rows] for array in arrays for rows in passing(array))
    return collected(chunks, np.result_type(*{array.dtype for array in arrays}), *arrays[0].shape[1:])


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`. Unlike an executor's, it takes only a few items ahead of its results."""
    running: deque[Future[Result]] = deque()
    threads = max(1, min(room.cores(), room.budget_bytes() // _BUDGET_BYTES_PER_THREAD))
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
