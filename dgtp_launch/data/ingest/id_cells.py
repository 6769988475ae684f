"""An id may be written as a number, a text, a float, a decimal or a UUID, and means the same node in each."""

import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.piece import Piece

WHOLE_NUMBER = r"^[+-]?\d{1,19}(\.0*)?$"
_PLAIN_WHOLE_NUMBER = r"^(0|-?[1-9]\d{0,17})(\.0*)?$"
# As spreadsheets write 12 digits or more, and as floats are written once they cannot hold every digit.
_ROUNDED = r"^-?(\d(\.\d{1,14})?[eE]\+1[1-4]|\d(\.\d+)?[eE]\+(1[5-9]|2\d)|(9\d{15}|[1-9]\d{16,19})\.0)$"


def matches(text: Any, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def id_text(piece: Piece, name: str) -> Any:
    column = piece.column(name)
    if pa.types.is_floating(column.type):
        values = np.abs(column.to_numpy(zero_copy_only=False))
        _refuse_rounded(
            piece, name, np.isfinite(values) & (values > 2.0 ** (np.finfo(values.dtype).nmant + 1))
        )
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        # Arrow would write a large one with an exponent.
        if (whole := cells.cast(column, pa.int64(), pa.decimal256(76))) is not None and pa.types.is_integer(
            whole.type
        ):
            return whole.cast(pa.large_string()).fill_null("")
        return pc.replace_substring_regex(piece.text(name), r"\.0+$", "")
    text = piece.text(name)
    if pc.any(pc.match_substring(text, ".")).as_py() or pc.any(pc.match_substring(text, "+")).as_py():
        _refuse_rounded(piece, name, matches(text, _ROUNDED))
    return text


def _refuse_rounded(piece: Piece, name: str, are_rounded: np.ndarray) -> None:
    if are_rounded.any():
        row = int(are_rounded.argmax())
        raise piece.error(
            f"{name} is {piece.part(slice(row, row + 1)).sample(name)[0]}, an id that was kept as a float, "
            "which rounds one that long. Export the ids again from their origin, as integers or as text.",
            row,
        )


def exact_integers(piece: Piece, name: str) -> np.ndarray | None:
    """The ids as int64, unless that loses something, as it would for 007."""
    column = piece.column(name)
    numbers = cells.plain_integers(column) if pa.types.is_binary(column.type) else column
    if numbers is not None and pa.types.is_signed_integer(numbers.type) and not numbers.null_count:
        return numbers.to_numpy().astype(np.int64, copy=False)
    text = without_exponents(id_text(piece, name))
    return whole_numbers(text)[0] if matches(text, _PLAIN_WHOLE_NUMBER).all() else None


def whole_numbers(text: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each text as int64, and a mask of those that are one."""
    digits = pc.replace_substring_regex(pc.if_else(matches(text, WHOLE_NUMBER), text, None), r"^\+|\.0*$", "")
    wide = digits.cast(pa.decimal128(20))
    fits = pc.less(pc.abs(wide), pa.scalar(2**63, pa.decimal128(20))).fill_null(False)
    return pc.if_else(fits, digits, "0").cast(pa.int64()).to_numpy(), fits.to_numpy(zero_copy_only=False)


def without_exponents(text: Any) -> Any:
    """numpy.savetxt writes 7 as 7.000000000000000000e+00. With fewer digits, an id may have been rounded."""
    if not (exact := matches(text, r"^-?\d\.\d{15,}e\+(0\d|1[0-4])$")).any():
        return text
    values = pc.if_else(exact, text, "0").cast(pa.float64())
    whole = pc.and_(exact, pc.equal(values, pc.floor(values)))
    return pc.if_else(whole, values.cast(pa.int64(), safe=False).cast(text.type), text)


def loose(node_id: str) -> str:
    """What an id stays through other tools, which write 7.0 for 7, or compose accents differently."""
    if re.match(WHOLE_NUMBER, node_id, re.ASCII):
        return str(int(node_id.partition(".")[0]))
    return unicodedata.normalize("NFC", node_id)
