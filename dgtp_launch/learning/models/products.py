"""The built-in layers' matrix products, which are most of a training step on a CPU.

torch multiplies `float32` matrices with MKL, which leaves AVX-512 unused on AMD's processors. oneDNN, which
torch also ships, uses it. The choice follows from the processor, the shapes and the values, never from a
timing, so a host rounds alike in every run. Both libraries use torch's threads.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from dgtp_launch.learning.models.sparse_gradient import input_gradients, weight_gradients
from dgtp_launch.spec.files.system import processor_words

# oneDNN compiles and keeps a kernel for each shape, so it gets pieces of one height. They fit a core's cache.
_PIECE_ROWS_PER_THREAD = 512
# With narrower or smaller weights, copying the pieces takes what the faster product saves.
_LEAST_WIDTH, _LEAST_WEIGHTS = 64, 128 * 128
# Beyond these, dense products are faster than skipping zeros: the sums no longer fit a core's cache.
_MOST_NONZERO_SHARE, _MOST_SPARSE_WEIGHTS, _SAMPLED_ROWS = 0.4, 512 * 512, 64

_factor_type = ContextVar("factor_type", default=torch.float32)


@contextmanager
def in_bfloat16(is_wanted: bool) -> Iterator[None]:
    """Large products in the block, and later their gradients, round their factors. Results are `float32`."""
    token = _factor_type.set(torch.bfloat16 if is_wanted else torch.float32)
    try:
        yield
    finally:
        _factor_type.reset(token)


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """As `torch.nn.functional.linear`, for a matrix of rows."""
    return sum_of_linears([rows], [weight], bias)


def sum_of_linears(inputs: Sequence[Tensor], weights: Sequence[Tensor], bias: Tensor | None = None) -> Tensor:
    """The bias plus each `input @ weight.T`. The result may be changed in place."""
    if _is_large(inputs, weights) and (inputs[0].is_cpu or _factor_type.get() != torch.float32):
        return _LargeLinear.apply(torch.cat(list(weights), 1), bias, *inputs)
    return _by_torch(inputs, weights, bias)


def _by_torch(inputs: Sequence[Tensor], weights: Sequence[Tensor], bias: Tensor | None) -> Tensor:
    result = functional.linear(inputs[0], weights[0], bias)
    for rows, weight in zip(inputs[1:], weights[1:], strict=True):
        result.addmm_(rows, weight.T)
    return result


@cache
def _has_avx512() -> bool:
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


@cache
def _onednn_is_faster() -> bool:
    has_both = torch.backends.mkl.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    return has_both and _has_avx512() and "AuthenticAMD" in processor_words()


def _skips_zeros(gradient: Tensor, weight: Tensor) -> bool:
    """AVX-512 doubles the speed of dense products, which leaves too little to gain."""
    if _has_avx512() or weight.numel() > _MOST_SPARSE_WEIGHTS:
        return False
    sample = gradient[:: max(1, len(gradient) // _SAMPLED_ROWS)]
    return int(sample.count_nonzero()) < _MOST_NONZERO_SHARE * sample.numel()


def _piece_rows() -> int:
    return _PIECE_ROWS_PER_THREAD * torch.get_num_threads()


def _is_large(inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> bool:
    in_width, out_width = sum(weight.shape[1] for weight in weights), len(weights[0])
    return (
        all(rows.dtype == torch.float32 and rows.ndim == 2 for rows in inputs)
        and len(inputs) <= 2
        and len(inputs[0]) >= _piece_rows()
        and min(in_width, out_width) >= _LEAST_WIDTH
        and in_width * out_width >= _LEAST_WEIGHTS
    )


def _pieces(inputs: Sequence[Tensor], dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
    """Some rows at a time, with the inputs side by side. A GPU takes all at once."""
    height = _piece_rows() if inputs[0].is_cpu else len(inputs[0])
    for start in range(0, len(inputs[0]), height):
        piece = slice(start, start + height)
        rows = torch.cat([each[piece] for each in inputs], 1) if inputs[1:] else inputs[0][piece]
        yield piece, rows.to(dtype)


def _multiply(height: int, left: Tensor, right: Tensor, bias: Tensor | None = None) -> Tensor:
    """`left @ right.T + bias`. A last piece of less height has a shape of its own, so torch takes it."""
    if left.is_cpu and height < _piece_rows():
        return functional.linear(left.float(), right.float(), bias)
    if left.dtype != torch.float32:
        return functional.linear(left, right) if bias is None else functional.linear(left, right) + bias
    return torch.ops.mkldnn._linear_pointwise(left, right, bias, "none", [], "")


def _goes_in_pieces(dtype: torch.dtype) -> bool:
    return dtype != torch.float32 or _onednn_is_faster()


def _product(inputs: Sequence[Tensor], weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
    if not _goes_in_pieces(dtype):
        return _by_torch(inputs, weight.split([rows.shape[1] for rows in inputs], 1), bias)
    result, weight = weight.new_empty(len(inputs[0]), len(weight)), weight.contiguous().to(dtype)
    for piece, rows in _pieces(inputs, dtype):
        result[piece] = _multiply(len(rows), rows, weight, bias)
    return result


def _dense_weight_gradient(gradient: Tensor, inputs: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    if not _goes_in_pieces(dtype):
        return torch.cat([gradient.T @ rows for rows in inputs], 1)
    transposed = gradient.new_zeros(sum(rows.shape[1] for rows in inputs), gradient.shape[1])
    for piece, rows in _pieces(inputs, dtype):
        transposed += _multiply(len(rows), rows.T, gradient[piece].to(dtype).T)
    return transposed.T


class _LargeLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, bias: Tensor | None, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(weight, *inputs)
        ctx.dtype = _factor_type.get()
        return _product(inputs, weight, None if bias is None else bias.contiguous(), ctx.dtype)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (weight, *inputs), gradient = ctx.saved_tensors, gradients[0].contiguous()
        (_, wants_bias, *wanted), widths = ctx.needs_input_grad, [rows.shape[1] for rows in inputs]
        of_inputs: Sequence[Tensor | None] = [None] * len(inputs)
        if ctx.dtype == torch.float32 and _skips_zeros(gradient, weight):
            of_weight, of_bias = weight_gradients(gradient, inputs)
            of_inputs = input_gradients(gradient, weight, widths) if any(wanted) else of_inputs
        else:
            of_weight, of_bias = _dense_weight_gradient(gradient, inputs, ctx.dtype), gradient.sum(0)
            of_inputs = [
                _product([gradient], own.T, None, ctx.dtype) if is_wanted else None
                for own, is_wanted in zip(weight.split(widths, 1), wanted, strict=True)
            ]
        return of_weight, of_bias if wants_bias else None, *of_inputs
