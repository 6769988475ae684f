"""The built-in layers' matrix products, which are most of a training step on a CPU.

torch multiplies `float32` matrices with MKL, which leaves AVX-512 unused on AMD's processors. oneDNN, which
torch also ships, uses it. The choice follows from the processor and the shapes, never from a timing, so a
host rounds alike in every run. Both libraries use torch's threads.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# oneDNN compiles and keeps a kernel for each shape, so it gets pieces of one height. They fit a core's cache.
_PIECE_ROWS_PER_THREAD = 512
# With narrower or smaller weights, copying the pieces takes what the faster product saves.
_LEAST_WIDTH, _LEAST_WEIGHTS = 64, 128 * 128


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """As `torch.nn.functional.linear`, for a matrix of rows."""
    return sum_of_linears([rows], [weight], bias)


def sum_of_linears(inputs: Sequence[Tensor], weights: Sequence[Tensor], bias: Tensor | None = None) -> Tensor:
    """The bias plus each `input @ weight.T`. The result may be changed in place."""
    if _suits_onednn(inputs, weights):
        return _OneDnnLinear.apply(torch.cat(list(weights), 1), bias, *inputs)
    result = functional.linear(inputs[0], weights[0], bias)
    for rows, weight in zip(inputs[1:], weights[1:], strict=True):
        result.addmm_(rows, weight.T)
    return result


@cache
def _onednn_is_faster() -> bool:
    has_both = torch.backends.mkl.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    if has_both and torch.backends.cpu.get_cpu_capability() == "AVX512":
        with suppress(OSError), Path("/proc/cpuinfo").open() as processors:
            return "AuthenticAMD" in processors.read(256)
    return False


def _piece_rows() -> int:
    return _PIECE_ROWS_PER_THREAD * torch.get_num_threads()


def _suits_onednn(inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> bool:
    in_width, out_width = sum(weight.shape[1] for weight in weights), len(weights[0])
    return (
        all(rows.is_cpu and rows.dtype == torch.float32 and rows.ndim == 2 for rows in inputs)
        and len(inputs[0]) >= _piece_rows()
        and min(in_width, out_width) >= _LEAST_WIDTH
        and in_width * out_width >= _LEAST_WEIGHTS
        and _onednn_is_faster()
    )


def _pieces(inputs: Sequence[Tensor]) -> Iterator[tuple[slice, Tensor]]:
    """Some rows at a time, with the inputs side by side."""
    height = _piece_rows()
    for start in range(0, len(inputs[0]), height):
        piece = slice(start, start + height)
        yield piece, torch.cat([rows[piece] for rows in inputs], 1) if inputs[1:] else inputs[0][piece]


def _multiply(height: int, left: Tensor, right: Tensor, bias: Tensor | None = None) -> Tensor:
    """`left @ right.T + bias`. A last piece of less height has a shape of its own, so torch takes it."""
    if height < _piece_rows():
        return functional.linear(left, right, bias)
    return torch.ops.mkldnn._linear_pointwise(left, right, bias, "none", [], "")


def _product(inputs: Sequence[Tensor], weight: Tensor, bias: Tensor | None = None) -> Tensor:
    result = weight.new_empty(len(inputs[0]), len(weight))
    for piece, rows in _pieces(inputs):
        result[piece] = _multiply(len(rows), rows, weight, bias)
    return result


class _OneDnnLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, bias: Tensor | None, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(weight, *inputs)
        return _product(inputs, weight, None if bias is None else bias.contiguous())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (weight, *inputs), gradient = ctx.saved_tensors, gradients[0].contiguous()
        _, wants_bias, *wants_inputs = ctx.needs_input_grad
        transposed = weight.new_zeros(weight.T.shape)
        for piece, rows in _pieces(inputs):
            transposed += _multiply(len(rows), rows.T, gradient[piece].T)
        by_input = weight.split([rows.shape[1] for rows in inputs], 1)
        return (
            transposed.T,
            gradient.sum(0) if wants_bias else None,
            *(
                _product([gradient], own.T.contiguous()) if wanted else None
                for own, wanted in zip(by_input, wants_inputs, strict=True)
            ),
        )
