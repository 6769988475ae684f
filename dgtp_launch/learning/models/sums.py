"""Sums over a block's edges that make no row for each edge."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from dgtp_launch.learning.models.base import Block

# Summing a hub's neighbours in pieces also keeps float32's rounding small.
_PIECE_EDGES = 1 << 15


def sum_rows(rows: Tensor, indices: Tensor, indptr: Tensor, weights: Tensor | None = None) -> Tensor:
    return functional.embedding_bag(
        indices, rows, indptr, mode="sum", per_sample_weights=weights, include_last_offset=True
    )


def edge_targets(block: Block) -> Tensor:
    return torch.repeat_interleave(block.indptr.diff(), output_size=len(block.indices))


def pieces(block: Block, most_edges: int) -> Iterator[tuple[slice, Block]]:
    """Some of the edges at a time, with their targets. One target's edges may span many pieces."""
    for start in range(0, len(block.indices), most_edges):
        stop = min(start + most_edges, len(block.indices))
        first = int(torch.searchsorted(block.indptr, start, right=True)) - 1
        last = int(torch.searchsorted(block.indptr, stop))
        indptr = block.indptr[first : last + 1].clamp(start, stop) - start
        yield slice(first, last), Block(indptr, block.indices[start:stop])


def sum_messages(block: Block, messages: Tensor) -> Tensor:
    sums = messages.new_zeros(len(block.indptr) - 1, messages.shape[1])
    for targets, piece in pieces(block, _PIECE_EDGES):
        sums[targets] += sum_rows(messages, piece.indices, piece.indptr)
    return sums


def missing_loops(block: Block, degrees: Tensor) -> Tensor:
    """[targets, 1]: how often to add a node's own row to all its stored edges, for it to count once."""
    return (1 + degrees - block.indptr.diff()).float()[:, None]
