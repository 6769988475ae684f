"""Ids that are text are kept end to end, so that one long id does not widen all the others."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dgtp_launch.data import scratch

# Up to either of these, NumPy's text of one width wastes too little to matter.
_SHORT_BYTES, _SMALL_ARRAY_BYTES = 64, 1 << 24


class TextIds:
    """It is indexed like an array, which gives NumPy's text, or Python's where some id is long."""

    def __init__(self, content: np.ndarray, offsets: np.ndarray) -> None:
        self.content, self.offsets = content, offsets
        self.text = pa.LargeStringArray.from_buffers(len(self), pa.py_buffer(offsets), pa.py_buffer(content))

    @classmethod
    def of(cls, batches: Iterable[Any]) -> "TextIds":
        """From Arrow arrays without nulls."""
        content, offsets = scratch.Spool(np.uint8), scratch.Spool(np.int64)
        offsets.add(np.zeros(1))
        for text in (batch.cast(pa.large_string()) for batch in batches if len(batch)):
            ends = np.frombuffer(text.buffers()[1], np.int64)[text.offset :][: len(text) + 1]
            offsets.add(ends[1:] - ends[0] + content.rows)
            content.add(np.frombuffer(text.buffers()[2] or b"", np.uint8)[ends[0] : ends[-1]])
        return cls(content.finish(), offsets.finish())

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def dtype(self) -> np.dtype:
        import pyarrow.compute as pc

        longest = int(np.diff(self.offsets).max(initial=1))
        if longest > _SHORT_BYTES and 4 * longest * len(self) > _SMALL_ARRAY_BYTES:
            return np.dtype(object)
        return np.dtype(f"U{pc.max(pc.utf8_length(self.text)).as_py() or 1}")

    def __getitem__(self, rows: Any) -> Any:
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else np.asarray(rows)
        found = self.text.take(rows.ravel().astype(np.int64)).to_numpy(zero_copy_only=False)
        return found.astype(self.dtype).reshape(rows.shape)[()]

    def batches(self, order: np.ndarray | None = None) -> Iterator[Any]:
        """All of them as Arrow arrays of a bounded size."""
        step = max(1, min(1 << 18, scratch.IN_MEMORY_BYTES * len(self) // max(1, len(self.content))))
        for start in range(0, len(self), step):
            rows = slice(start, start + step)
            yield self.text[rows] if order is None else self.text.take(order[rows])
            scratch.release(self.content)


Ids = np.ndarray | TextIds
