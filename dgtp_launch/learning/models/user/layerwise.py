"""Inference layer by layer, for a model whose layers want a small graph with its targets first.

A message is a node's row and its id. By the id a layer sees a stored self-loop as one, and can look up an
embedding.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block

_EXACT = 1 << 24  # float32 holds every integer below this
_PIECE_VALUES = 1 << 23


def with_ids(rows: Tensor, ranks: Tensor) -> Tensor:
    return torch.cat([rows, torch.stack([ranks // _EXACT, ranks % _EXACT], 1).to(rows.dtype)], 1)


def subgraphs(
    block: Block, rows: Tensor, messages: Tensor, ranks: Tensor
) -> Iterator[tuple[Block, Tensor, Tensor]]:
    """A few targets at a time, each with all its neighbours: their block, and its sources' rows and ids."""
    start, most_edges = 0, max(1, _PIECE_VALUES // messages.shape[1])
    indptr, ranks = block.indptr.long(), ranks.long()
    while start < len(rows):
        stop = max(start + 1, int(torch.searchsorted(indptr, indptr[start] + most_edges, right=True)) - 1)
        edges = slice(int(indptr[start]), int(indptr[stop]))
        places, local = block.indices[edges].long().unique(return_inverse=True)
        ids = messages[places, -2].long() * _EXACT + messages[places, -1].long()
        own_ids, order = ranks[start:stop].sort()
        nearest = torch.searchsorted(own_ids, ids).clamp(max=len(own_ids) - 1)
        is_new = own_ids[nearest] != ids
        numbers = torch.where(is_new, len(own_ids) - 1 + is_new.cumsum(0), order[nearest])
        edge_data = None if block.edge_data is None else block.edge_data[edges]
        yield (
            Block((indptr[start : stop + 1] - edges.start).int(), numbers[local].int(), edge_data=edge_data),
            torch.cat([rows[start:stop], messages[places[is_new], :-2]]),
            torch.cat([ranks[start:stop], ids[is_new]]),
        )
        start = stop
