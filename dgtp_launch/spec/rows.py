"""The form that feature rows have outside their store: in messages, caches and batches."""

from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.job import Job

SCALE_BYTES = 1
"""What a quantised row has beyond a byte for each column."""


class ColumnScales(BaseModel, frozen=True):
    """Before it is quantised, a node type's column becomes `(value - centre) / unit`."""

    centres: list[float]
    units: list[float]


class RowFormat(NamedTuple):
    """A host's own rows are rounded too, so that a row has the same values wherever it is used."""

    dtype: np.dtype
    widths: list[int]
    """By node type."""
    is_quantised: bool = False

    @classmethod
    def of(cls, job: Job, partition: Partition) -> "RowFormat":
        stored, widths = np.dtype(partition.feature_dtype), list(partition.types.feature_widths)
        # Integers may be codes for a model to look up, which no rounding must touch.
        if job.wire_dtype == "int8" and stored.kind == "f":
            return cls(np.dtype(np.int8), [width and width + SCALE_BYTES for width in widths], True)
        is_halved = job.wire_dtype == "float16" and stored.itemsize > 2
        return cls(np.dtype(np.float16) if is_halved else stored, widths)
