"""The predictors' answers wait on the launcher's disk until they are written out."""

import math
import mmap
import tempfile
from pathlib import Path

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.files.system import reserve


class AnswerFiles:
    """Arrays of `count` rows, in nameless files. None of their pages stays in this process.

    Rows should come in a few ascending runs, and be read so: scattered rows would each cost a page of disk.
    """

    def __init__(self, count: int, folder: Path) -> None:
        self._count, self._folder = count, folder
        self._arrays: Arrays = {}

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def put(self, rows: np.ndarray, arrays: Arrays) -> None:
        for name, values in arrays.items():
            if name not in self._arrays:
                self._arrays[name] = self._new_array(values)
            self._arrays[name][rows] = values
            scratch.release(self._arrays[name])

    def take(self, name: str, rows: np.ndarray | slice) -> np.ndarray:
        array = self._arrays[name]
        values = array[rows].copy() if isinstance(rows, slice) else array[rows]
        scratch.release(array)
        return values

    def _new_array(self, sample: np.ndarray) -> np.ndarray:
        size_bytes = self._count * sample.itemsize * math.prod(sample.shape[1:])
        with tempfile.TemporaryFile(dir=self._folder) as file:
            reserve(file, size_bytes)
            content = mmap.mmap(file.fileno(), size_bytes)
        return np.ndarray((self._count, *sample.shape[1:]), sample.dtype, content)
