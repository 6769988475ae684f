"""Times are 64-bit integers: microseconds since 1970 for dates, and whole numbers as they are."""

import numpy as np
import pyarrow as pa

from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.columns.piece import Piece


def read_times(piece: Columns, name: str) -> np.ndarray:
    if piece.kind(name) == "date" and isinstance(piece, Piece):
        column = piece.column(name)
        column = piece.text(name) if cells.is_text(column.type) else column
        stamps = cells.cast(column, pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.timestamp("ns"))
        values = None if stamps is None or stamps.null_count else stamps.to_numpy().astype("datetime64[us]")
    else:
        values = piece.numbers(name) if piece.kind(name) == "number" else None
        if (
            values is not None
            and values.dtype.kind == "f"
            and not (np.isfinite(values) & (values % 1 == 0)).all()
        ):
            values = None
    if values is None:
        raise piece.error(
            f"{name} is the time_field, so each row needs a whole number or a date such as 2024-03-31."
        )
    return values.astype(np.int64).ravel()
