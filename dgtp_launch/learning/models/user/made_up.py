"""Small made-up inputs that any model for the real graph can take.

Every target has neighbours and no layer has a single node. Features lie in [0, 1), so they pass as counts or
codes too, and node ids are the lowest ones.
"""

import numpy as np
import torch

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.model import ModelSpec

_TARGETS, _NEW_EACH_HOP, _GRAPH_NODES = 7, 6, 13


def _block(neighbours: list[list[int]]) -> Block:
    indptr = np.cumsum([0, *map(len, neighbours)])
    indices = [node for each in neighbours for node in each]
    return Block(torch.tensor(indptr, dtype=torch.int32), torch.tensor(indices, dtype=torch.int32))


def _with_edge_data(block: Block, types: GraphTypes) -> Block:
    if not types.edge_width:
        return block
    is_whole = torch.zeros(len(types.relations), types.edge_width, dtype=torch.bool)
    for row, relation in zip(is_whole, types.relations, strict=True):
        flags = [f.is_integer and not f.is_weight for f in relation.fields for _ in range(f.width)]
        row[: len(flags)] = torch.tensor(flags)
    values = torch.rand(len(block.indices), types.edge_width, generator=torch.Generator().manual_seed(0))
    chosen = is_whole if block.relations is None else is_whole[block.relations]
    return block._replace(edge_data=torch.where(chosen, 1.0, (1 + values) / 2))


def _inputs(spec: ModelSpec, kinds: list[int], blocks: list[Block]) -> Inputs:
    generator, types = torch.Generator().manual_seed(0), torch.tensor(kinds, dtype=torch.int32)
    rows, ranks = [], torch.empty(len(kinds), dtype=torch.long)
    for kind, (node_type, width) in enumerate(zip(spec.types.node_types, spec.in_widths, strict=True)):
        rows.append(torch.rand(kinds.count(kind), width, generator=generator))
        ranks[types == kind] = torch.arange(len(rows[-1])) % max(1, node_type.nodes)
    arrays = {"ranks": ranks} | ({"types": types} if spec.by_type else {})
    blocks = [_with_edge_data(block, spec.types) for block in blocks]
    return Inputs(rows, blocks, np.arange(len(kinds)), 0, arrays)


def _typed_batch(spec: ModelSpec, expands_once: bool, hops: int) -> Inputs:
    """No two types have as many nodes at any hops, so a tensor's length tells whose rows it holds."""
    count, blocks, expanded = len(spec.types.node_types), [], 0
    kinds = [kind for kind in spec.output_types for _ in range(_TARGETS + kind)]
    for hop in range(1, hops + 1):
        targets = len(kinds)
        for kind in range(count):
            kinds += [kind] * (_TARGETS + kind + hop * count - kinds.count(kind))
        members = [[node for node, its in enumerate(kinds) if its == kind] for kind in range(count)]
        drawn = [
            [
                (number, members[relation.source][-1 - (node + number) % _TARGETS])
                for number, relation in enumerate(spec.types.relations)
                if node >= expanded and relation.destination == kinds[node]
            ]
            for node in range(targets)
        ]
        relations = torch.tensor([number for each in drawn for number, _ in each], dtype=torch.int32)
        blocks.append(_block([[node for _, node in each] for each in drawn])._replace(relations=relations))
        expanded = targets if expands_once else 0
    return _inputs(spec, kinds, blocks[::-1])


def made_up_batch(spec: ModelSpec, expands_once: bool, hops: int | None = None) -> Inputs:
    if spec.by_type:
        return _typed_batch(spec, expands_once, hops or spec.layers)
    blocks: list[Block] = []
    expanded, nodes = 0, _TARGETS
    for _ in range(hops or spec.layers):
        drawn = [[(node + 1) % nodes, nodes + node % _NEW_EACH_HOP] for node in range(expanded, nodes)]
        blocks.insert(0, _block([[]] * expanded + drawn))
        expanded, nodes = nodes if expands_once else 0, nodes + _NEW_EACH_HOP
    return _inputs(spec, [0] * nodes, blocks)


def made_up_graph(spec: ModelSpec, expands_once: bool) -> Inputs:
    """A whole graph with uneven degrees, as one batch. Its last block has all the edges."""
    nodes = min(_GRAPH_NODES, spec.nodes)
    edges = _block([[(node + 1 + 3 * step) % nodes for step in range(1 + node % 4)] for node in range(nodes)])
    earlier = _block([[]] * nodes) if expands_once else edges
    return _inputs(spec, [0] * nodes, [*[earlier] * (spec.layers - 1), edges])
