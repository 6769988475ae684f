"""Adding up the neighbours' messages in rounds, where a host's memory cannot hold them all.

Edges lead all over a table of messages, so one that lay on the disk would cost a read for each edge. A round
takes as many sources as fit, and passes over the edges and the sums in order. A row still travels only once.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import torch

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.models.sums import sum_messages
from dgtp_launch.tasks.inference.halo import Peers
from dgtp_launch.tasks.inference.table import chunks, new_table


def sums_in_rounds(
    peers: Peers,
    others: np.ndarray,
    own_messages: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    targets: Iterable[slice],
    rounds: int,
) -> np.ndarray:
    """For each own node, the sum of its neighbours' messages. Every predictor takes as many `rounds`.

    `others` are the neighbours that other parts own, `edges` the part's `indptr` and `indices`, and `targets`
    its nodes in chunks.
    """
    (indptr, indices), width, chunked = edges, own_messages.shape[1], list(targets)
    by_owner = [others[slice(*ends)] for ends in pairwise(others.searchsorted(peers.boundaries))]
    # Each round takes a piece from every owner, so that all links are in use.
    pieces = [np.array_split(each, rounds) for each in (np.arange(len(peers.own)), *by_owner)]
    table = new_table(sum(len(each[0]) for each in pieces), width, peers.folder)
    sums = new_table(len(peers.own), width, peers.folder)
    places = np.empty(peers.boundaries[-1], np.int32)
    for number, (own, *theirs) in enumerate(zip(*pieces, strict=True)):
        fetched = np.concatenate(theirs)
        for chunk in chunks(len(own), width):
            table[chunk] = own_messages[own[chunk]]
        peers.fetch(fetched, own_messages, table[len(own) :])
        places.fill(-1)
        places[np.concatenate([peers.own.start + own, fetched])] = np.arange(len(own) + len(fetched))
        for chunk in chunked:
            offsets = indptr[chunk.start : chunk.stop + 1]
            block = _of_round(offsets - offsets[0], places.take(indices[offsets[0] : offsets[-1]]))
            found = sum_messages(block, torch.from_numpy(table)).numpy()
            sums[chunk] = sums[chunk] + found if number else found
    return sums


def _of_round(offsets: np.ndarray, places: np.ndarray) -> Block:
    """The edges whose sources have a place."""
    kept = np.flatnonzero(places >= 0)
    indptr = kept.searchsorted(offsets).astype(np.int32)
    return Block(torch.from_numpy(indptr), torch.from_numpy(places[kept]))
