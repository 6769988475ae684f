"""Rows of `float32` are packed into fewer bytes for the wire, and unpacked again.

Each form gathers as it packs and scatters as it unpacks, since a second pass would cost as much as the first.
"""

from abc import ABC, abstractmethod
from typing import Any

import numba
import numpy as np
from numba import types

from dgtp_launch.learning.compiler import IDS, compiled_when_called
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.rows import SCALE_BYTES, ColumnScales

_GIVEN, _MADE = types.Array(types.float32, 2, "C", readonly=True), types.float32[:, ::1]
_VECTOR = types.Array(types.float32, 1, "C", readonly=True)
_f32 = np.float32

# A row's last byte picks its range from a ladder with three rungs to a doubling, which spans 25 decades.
_RANGES = np.exp2(np.arange(-127, 128) / 3).astype(np.float32)
_LEVELS, _NOT_FINITE = 127, -128
_SPREAD_PERCENTILE = 99


class Form(ABC):
    dtype: np.dtype
    extra_columns = 0

    def layout(self, rows: int, width: int) -> tuple[np.dtype, tuple[int, int]]:
        return self.dtype, (rows, width + self.extra_columns)

    def value_bytes(self, width: int) -> float:
        """Returns the mean size of a value in rows of this width."""
        return self.dtype.itemsize * (1 + self.extra_columns / max(width, 1))

    @abstractmethod
    def pack(self, rows: np.ndarray, picks: np.ndarray, packed: np.ndarray) -> None:
        """Fills `packed` from `rows[picks]`."""

    @abstractmethod
    def unpack(self, packed: np.ndarray, rows: np.ndarray, places: np.ndarray) -> None:
        """Fills `rows[places]` from `packed`."""

    def packed(self, rows: np.ndarray) -> np.ndarray:
        dtype, shape = self.layout(*rows.shape)
        self.pack(rows, np.arange(len(rows)), packed := np.empty(shape, dtype))
        return packed

    def unpacked(self, packed: np.ndarray) -> np.ndarray:
        rows = np.empty((len(packed), packed.shape[1] - self.extra_columns), np.float32)
        self.unpack(packed, rows, np.arange(len(rows)))
        return rows


class Exact(Form):
    dtype = np.dtype(np.float32)

    def pack(self, rows: np.ndarray, picks: np.ndarray, packed: np.ndarray) -> None:
        np.take(rows, picks, axis=0, out=packed, mode="clip")  # the default mode copies twice

    def unpack(self, packed: np.ndarray, rows: np.ndarray, places: np.ndarray) -> None:
        rows[places] = packed

    def packed(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def unpacked(self, packed: np.ndarray) -> np.ndarray:
        return packed


@compiled_when_called(types.void(types.Array(types.uint32, 2, "C", readonly=True), IDS, types.uint16[:, ::1]))
def _upper_halves(rows: Any, picks: Any, packed: Any) -> None:
    for index in range(len(picks)):
        row, halves = rows[picks[index]], packed[index]
        for column in range(len(halves)):
            bits = row[column]
            rounded = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16  # to the nearest, and ties to even
            halves[column] = 0x7FC0 if bits & 0x7FFFFFFF > 0x7F800000 else rounded  # NaN stays NaN


@compiled_when_called(types.void(types.Array(types.uint16, 2, "C", readonly=True), types.uint32[:, ::1], IDS))
def _from_upper_halves(packed: Any, rows: Any, places: Any) -> None:
    for index in range(len(places)):
        row, halves = rows[places[index]], packed[index]
        for column in range(len(halves)):
            row[column] = np.uint32(halves[column]) << 16


class Bfloat16(Form):
    """NumPy has no such type, so it travels as 16-bit integers."""

    dtype = np.dtype(np.uint16)

    def pack(self, rows: np.ndarray, picks: np.ndarray, packed: np.ndarray) -> None:
        _upper_halves(rows.view(np.uint32), picks.astype(np.int64, copy=False), packed)

    def unpack(self, packed: np.ndarray, rows: np.ndarray, places: np.ndarray) -> None:
        _from_upper_halves(packed, rows.view(np.uint32), places.astype(np.int64, copy=False))


@numba.njit
def _rung(largest: Any) -> Any:
    """The lowest whose range holds the value with these bits. Values beyond the highest are clipped to it."""
    mantissa = largest & 0x7FFFFF
    thirds = (
        (mantissa > 0) + (mantissa > 0x214518) + (mantissa > 0x4B2FF5)
    )  # 1, and the cube roots of 2 and 4
    return min(max(3 * ((largest >> 23) - 127) + thirds, -127), 127)


@compiled_when_called(types.void(_GIVEN, IDS, _VECTOR, _VECTOR, types.int8[:, ::1]))
def _quantise(rows: Any, picks: Any, centres: Any, per_unit: Any, packed: Any) -> None:
    width = len(centres)
    scaled = np.empty(width, np.float32)
    bits = scaled.view(np.int32)  # as integers, the largest magnitude is found by vector instructions
    for index in range(len(picks)):
        row, codes, largest = rows[picks[index]], packed[index], np.int32(0)
        for column in range(width):
            scaled[column] = (row[column] - centres[column]) * per_unit[column]
        for column in range(width):
            largest = max(largest, np.int32(bits[column] & 0x7FFFFFFF))
        rung = _rung(largest)
        levels = _f32(_LEVELS) / _RANGES[rung + 127]
        for column in range(width):
            level = min(max(scaled[column] * levels, _f32(-_LEVELS)), _f32(_LEVELS))
            codes[column] = np.int32(np.rint(level))
        codes[width] = rung if largest < 0x7F800000 else _NOT_FINITE


@compiled_when_called(
    types.void(types.Array(types.int8, 2, "C", readonly=True), _VECTOR, _VECTOR, _MADE, IDS)
)
def _dequantise(packed: Any, centres: Any, units: Any, rows: Any, places: Any) -> None:
    width = len(centres)
    for index in range(len(places)):
        row, codes = rows[places[index]], packed[index]
        step = _f32(np.nan) if codes[width] == _NOT_FINITE else _RANGES[codes[width] + 127] / _f32(_LEVELS)
        for column in range(width):
            row[column] = _f32(codes[column]) * step * units[column] + centres[column]


class Int8(Form):
    """Columns are brought to one unit, and each row has its own scale, so an outlier coarsens no other."""

    dtype, extra_columns = np.dtype(np.int8), SCALE_BYTES

    def __init__(self, scales: ColumnScales) -> None:
        self.centres, self._units = np.array([scales.centres, scales.units], np.float32)
        self._per_unit = 1 / self._units

    @classmethod
    def of_one_unit(cls, width: int) -> "Int8":
        return cls(ColumnScales(centres=[0] * width, units=[1] * width))

    def pack(self, rows: np.ndarray, picks: np.ndarray, packed: np.ndarray) -> None:
        _quantise(rows, picks.astype(np.int64, copy=False), self.centres, self._per_unit, packed)

    def unpack(self, packed: np.ndarray, rows: np.ndarray, places: np.ndarray) -> None:
        _dequantise(packed, self.centres, self._units, rows, places.astype(np.int64, copy=False))


def gradient_form(job: Job) -> Form:
    return Bfloat16() if job.precision == "bfloat16" else Exact()


def learned_forms(job: Job, width: int) -> tuple[Form, Form]:
    """Returns the form in which learned rows travel, and that of their gradients."""
    if job.wire_dtype == "int8":
        return (narrow := Int8.of_one_unit(width)), narrow
    return Exact(), gradient_form(job)


def fit_scales(sample: np.ndarray) -> ColumnScales:
    """The centre is the median, so a sparse column keeps its zeros. Outliers move neither it nor the unit."""
    if not sample.size:
        return ColumnScales(centres=[0] * sample.shape[1], units=[1] * sample.shape[1])
    centres = np.sort(sample, axis=0)[len(sample) // 2].astype(np.float64)
    distances = np.sort(np.abs(sample - centres), axis=0)
    differing = np.count_nonzero(distances, axis=0)
    beyond = -(-differing * (100 - _SPREAD_PERCENTILE) // 100) * (differing > 1)
    units = distances[len(sample) - 1 - beyond, np.arange(len(centres))]
    # A column that is constant in the sample shows no unit, so it gets a typical one.
    units[units == 0] = np.median(units[units > 0]) if units.any() else 1
    return ColumnScales(centres=centres.tolist(), units=units.clip(1e-30, 1e30).tolist())
