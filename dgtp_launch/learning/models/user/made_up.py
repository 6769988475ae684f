"""Small made-up inputs that any model for the real graph can take.

Every target has neighbours and no layer has a single node. Features lie in [0, 1), so they pass as counts or
codes too, and node ids are the lowest ones.
"""

import numpy as np
import torch

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.spec.model import ModelSpec

_TARGETS, _NEW_EACH_HOP, _GRAPH_NODES = 7, 6, 13


def _block(neighbours: list[list[int]]) -> Block:
    indptr = np.cumsum([0, *map(len, neighbours)])
    indices = [node for each in neighbours for node in each]
    return Block(torch.tensor(indptr, dtype=torch.int32), torch.tensor(indices, dtype=torch.int32))


def _inputs(spec: ModelSpec, nodes: int, blocks: list[Block]) -> Inputs:
    rows = torch.rand(nodes, spec.in_width, generator=torch.Generator().manual_seed(0))
    return Inputs([rows], blocks, np.arange(nodes), 0, {"ranks": torch.arange(nodes) % spec.nodes})


def made_up_batch(spec: ModelSpec, expands_once: bool, hops: int | None = None) -> Inputs:
    blocks: list[Block] = []
    expanded, nodes = 0, _TARGETS
    for _ in range(hops or spec.layers):
        drawn = [[(node + 1) % nodes, nodes + node % _NEW_EACH_HOP] for node in range(expanded, nodes)]
        blocks.insert(0, _block([[]] * expanded + drawn))
        expanded, nodes = nodes if expands_once else 0, nodes + _NEW_EACH_HOP
    return _inputs(spec, nodes, blocks)


def made_up_graph(spec: ModelSpec, expands_once: bool) -> Inputs:
    """A whole graph with uneven degrees, as one batch. Its last block has all the edges."""
    nodes = min(_GRAPH_NODES, spec.nodes)
    edges = _block([[(node + 1 + 3 * step) % nodes for step in range(1 + node % 4)] for node in range(nodes)])
    earlier = _block([[]] * nodes) if expands_once else edges
    return _inputs(spec, nodes, [*[earlier] * (spec.layers - 1), edges])
