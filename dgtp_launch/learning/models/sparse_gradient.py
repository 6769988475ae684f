"""A linear layer's backward pass skips the zeros that ReLU and dropout leave in its output's gradient.

With a dropout of 0.5 those are three values in four. torch's sparse products need the positions listed first,
which takes longer than the zeros would. Here they are the bits of one integer for each 64 values.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, reduce
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from dgtp_launch.learning.compiler import IDS, compiled_when_called
from dgtp_launch.spec.schedule import even_range

_BLOCK = 64
# So many sums fill 13 of AVX2's 16 registers, or 8, and a block of such rows fits the first-level cache.
_WIDE, _NARROW = 104, 64
_LANES, _LINE = 8, 16  # values in a register, and in a cache line
_GIVEN, _MADE = types.Array(types.float32, 1, "C", readonly=True), types.float32[::1]
_u64 = np.uint64


def _emit_sums(builder: Any, width: int, sums: Any, table: Any, factors: Any, stride: Any, mask: Any) -> None:
    vector, number = ir.VectorType(ir.FloatType(), _LANES), mask.type

    def vectors(values: Any) -> list[Any]:
        first = builder.bitcast(values, vector.as_pointer())
        return [builder.gep(first, [number(index)]) for index in range(width // _LANES)]

    totals = [cgutils.alloca_once_value(builder, builder.load(each, align=4)) for each in vectors(sums)]
    remaining = cgutils.alloca_once_value(builder, mask)
    step, done = builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(builder.icmp_unsigned("!=", mask, number(0)), step, done)
    builder.position_at_end(step)
    bit = builder.cttz(bits := builder.load(remaining), cgutils.true_bit)
    factor = builder.load(builder.gep(factors, [builder.mul(bit, stride)]))
    factor = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
    factor = builder.shuffle_vector(factor, factor, ir.VectorType(ir.IntType(32), _LANES)(None))
    for total, each in zip(
        totals, vectors(builder.gep(table, [builder.mul(bit, number(width))])), strict=True
    ):
        term = builder.fmul(factor, builder.load(each, align=4), flags=["contract"])
        builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    builder.store(bits := builder.and_(bits, builder.sub(bits, number(1))), remaining)
    builder.cbranch(builder.icmp_unsigned("!=", bits, number(0)), step, done)
    builder.position_at_end(done)
    for total, each in zip(totals, vectors(sums), strict=True):
        builder.store(builder.load(total), each, align=4)


@intrinsic
def _add_rows(_: Any, arrays: Any, offsets: Any, width: Any, stride: Any, mask: Any) -> Any:
    """Adds `factors[bit * stride] * table[bit]` to `sums` for each bit of the mask.

    `arrays` are those three, and each counts from its offset. The loop is written in LLVM's IR because numba
    would keep the sums in memory.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        given = zip(arrays, *(cgutils.unpack_tuple(builder, each) for each in values[:2]), strict=True)
        sums, table, factors = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [at])
            for kind, array, at in given
        )
        with builder.if_else(builder.icmp_signed("==", values[2], values[2].type(_WIDE))) as branches:
            for branch, its_width in zip(branches, (_WIDE, _NARROW), strict=True):
                with branch:
                    _emit_sums(builder, its_width, sums, table, factors, *values[3:])

    return types.void(arrays, offsets, types.int64, types.int64, types.int64), generate


def _tile_starts(width: int) -> np.ndarray:
    """Divides columns into tiles of the two widths. The last entry is the padded width."""
    starts = [0]
    while (left := width - starts[-1]) > 0:
        starts.append(starts[-1] + (_NARROW if left <= _NARROW or left == 2 * _NARROW else _WIDE))
    return np.array(starts)


def _aligned_zeros(size: int) -> np.ndarray:
    return torch.zeros(size).numpy()  # NumPy's own arrays may start within a cache line


@numba.njit(inline="always")
def _copy(source: Any, start: Any, target: Any, place: Any, count: Any) -> None:
    for index in range(
        count
    ):  # unsigned, or the test for negative indices would rule out vector instructions
        target[_u64(place + index)] = source[_u64(start + index)]


@numba.njit(inline="always")
def _to_tiles(rows: Any, row: Any, columns: Any, starts: Any, tiles: Any, block: Any, place: Any) -> None:
    """Copies a row into this range of columns. A tile has its columns of a block's rows end to end."""
    for tile in range(len(starts) - 1):
        start, stop = starts[tile], starts[tile + 1]
        first, at = max(start, columns[0]), block + start * _BLOCK + place * (stop - start) - start
        _copy(
            rows,
            row * (columns[1] - columns[0]) + first - columns[0],
            tiles,
            at + first,
            min(stop, columns[1]) - first,
        )


@compiled_when_called(types.void(_GIVEN, _GIVEN, _GIVEN, IDS, IDS, _MADE, _MADE, _MADE, _MADE))
def _weight_gradient(
    gradient: Any,
    left: Any,
    right: Any,
    sizes: Any,
    starts: Any,
    tiles: Any,
    factors: Any,
    sums: Any,
    of_bias: Any,
) -> None:
    rows, outputs, split, inputs = sizes[0], sizes[1], sizes[2], sizes[3]
    width, stride, masks = starts[-1], len(factors) // _BLOCK, np.zeros(outputs, np.int64)
    for first in range(0, rows, _BLOCK):
        masks[:] = 0
        for place in range(min(_BLOCK, rows - first)):
            row, bit = first + place, 1 << place
            for output in range(outputs):
                value = factors[_u64(place * stride + output)] = gradient[_u64(row * outputs + output)]
                masks[_u64(output)] |= bit if value != 0 else 0
                of_bias[_u64(output)] += value
            _to_tiles(left, row, (0, split), starts, tiles, 0, place)
            _to_tiles(right, row, (split, inputs), starts, tiles, 0, place)
        for tile in range(len(starts) - 1):
            start, stop = starts[tile], starts[tile + 1]
            for output in range(outputs):
                offsets = output * width + start, start * _BLOCK, output
                _add_rows((sums, tiles, factors), offsets, stop - start, stride, masks[output])


@compiled_when_called(types.void(_GIVEN, _GIVEN, IDS, IDS, _MADE, _MADE, _MADE, _MADE))
def _input_gradient(
    gradient: Any, weight: Any, sizes: Any, starts: Any, tiles: Any, sums: Any, left: Any, right: Any
) -> None:
    rows, outputs, split, inputs = sizes[0], sizes[1], sizes[2], sizes[3]
    width, masks = starts[-1], np.zeros(_BLOCK, np.int64)
    for output in range(outputs):
        _to_tiles(
            weight, output, (0, inputs), starts, tiles, output // _BLOCK * _BLOCK * width, output % _BLOCK
        )
    for first in range(0, rows, _BLOCK):
        height = min(_BLOCK, rows - first)
        sums[:] = 0
        for block in range(0, outputs, _BLOCK):
            for place in range(height):
                at, mask = (first + place) * outputs + block, np.int64(0)
                for bit in range(min(_BLOCK, outputs - block)):
                    mask |= np.int64(gradient[_u64(at + bit)] != 0) << bit
                masks[place] = mask
            for tile in range(len(starts) - 1):
                start, stop = starts[tile], starts[tile + 1]
                for place in range(height):
                    offsets = (
                        place * width + start,
                        block * width + start * _BLOCK,
                        (first + place) * outputs + block,
                    )
                    _add_rows((sums, tiles, gradient), offsets, stop - start, 1, masks[place])
        for place in range(height):
            _copy(sums, place * width, left, (first + place) * split, split)
            _copy(sums, place * width + split, right, (first + place) * (inputs - split), inputs - split)


_pool = cache(ThreadPoolExecutor)


def _in_threads(work: Callable[[slice], Any], rows: int) -> list[Any]:
    threads = torch.get_num_threads()
    first, *others = (even_range(rows, threads, number) for number in range(threads))
    waiting = [_pool(threads).submit(work, each) for each in others]
    return [work(first), *(each.result() for each in waiting)]


def _flat(matrices: Sequence[Tensor], rows: slice) -> list[np.ndarray]:
    """Returns these rows of a gradient and of two inputs, of which the second may be missing."""
    arrays = [each.detach()[rows].reshape(-1).contiguous().numpy() for each in matrices]
    return [*arrays, np.empty(0, np.float32)][:3]


def weight_gradients(gradient: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Returns that of the weights of one or two inputs, side by side, and that of the bias."""
    outputs, widths = gradient.shape[1], [rows.shape[1] for rows in inputs]
    width = (starts := _tile_starts(sum(widths)))[-1]

    def of_some(rows: slice) -> tuple[Tensor, Tensor]:
        # Without the extra line, a column's factors would all compete for one set of the cache.
        lengths = _BLOCK * width, _BLOCK * (outputs + _LINE), outputs * width, outputs
        buffers, sizes = (
            list(map(_aligned_zeros, lengths)),
            np.array([rows.stop - rows.start, outputs, widths[0], sum(widths)]),
        )
        _weight_gradient(*_flat([gradient, *inputs], rows), sizes, starts, *buffers)
        return torch.from_numpy(buffers[2]), torch.from_numpy(buffers[3])

    of_weight, of_bias = (
        reduce(torch.add, each) for each in zip(*_in_threads(of_some, len(gradient)), strict=True)
    )
    return of_weight.view(outputs, width)[:, : sum(widths)], of_bias


def input_gradients(gradient: Tensor, weight: Tensor, widths: Sequence[int]) -> list[Tensor]:
    outputs, made = len(weight), [gradient.new_empty(len(gradient), width) for width in widths]
    width, weights = (starts := _tile_starts(sum(widths)))[-1], weight.detach().reshape(-1).numpy()

    def of_some(rows: slice) -> None:
        given, *targets = _flat([gradient, *made], rows)
        buffers = _aligned_zeros((outputs + _BLOCK) * width), _aligned_zeros(_BLOCK * width)
        sizes = np.array([rows.stop - rows.start, outputs, widths[0], sum(widths)])
        _input_gradient(given, weights, sizes, starts, *buffers, *targets)

    _in_threads(of_some, len(gradient))
    return made
