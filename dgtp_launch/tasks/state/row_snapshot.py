"""A store's snapshot holds the rows that have changed since the last checkpoint, on the host's disk."""

import os
import tempfile
from pathlib import Path

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays, pack
from dgtp_launch.spec.control.events import SnapshotRows
from dgtp_launch.spec.control.orders import SendRows
from dgtp_launch.spec.errors import RunError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.state import EMBEDDINGS, ROW_NUMBERS

_PIECE_BYTES = 1 << 20


class RowSnapshot:
    """Its file has no name, so it goes when the snapshot or the process does."""

    def __init__(self, state: Arrays, changed_at: np.ndarray, saved_at: int, folder: Path) -> None:
        """`changed_at` has, for each row, the number of iterations after which it took its present value."""
        self._rows = rows = np.flatnonzero(changed_at > saved_at)
        self._changed_at, self._matrices = changed_at[rows], list(state)
        self._width = state[EMBEDDINGS].shape[1]
        step = max(1, _PIECE_BYTES // (4 * self._width))
        try:
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            for matrix in state.values():
                self._file.writelines(
                    matrix.take(rows[at : at + step], 0).data for at in range(0, len(rows), step)
                )
            self._file.flush()
        except OSError as error:
            size = format_size(4 * self._width * len(rows) * len(state))
            raise RunError(
                f"Cannot keep a snapshot of {size} of learned embeddings in {folder}: {error.strerror}. "
                "Free some space, or name a larger disk with data_dir= in the hosts file."
            ) from None

    def answer(self, order: SendRows) -> SnapshotRows:
        first, stop = self._rows.searchsorted([order.start, order.stop]).tolist()
        row_bytes, skipped = 4 * self._width, self._matrices.index(order.matrix) * len(self._rows) + first
        content = os.pread(self._file.fileno(), (stop - first) * row_bytes, skipped * row_bytes)
        values = np.frombuffer(content, np.float32).reshape(stop - first, self._width)
        is_new = self._changed_at[first:stop] > order.since
        packed = pack({ROW_NUMBERS: self._rows[first:stop][is_new], order.matrix: values[is_new]})
        return SnapshotRows(iterations=order.iterations, matrix=order.matrix, shard=order.shard, blob=packed)

    def close(self) -> None:
        self._file.close()
