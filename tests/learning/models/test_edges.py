"""The built-in model for edges with data."""

import numpy as np
import pytest
import torch

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.build import build_model
from dgtp_launch.learning.models.edges.means import gated_means, gated_means_in_torch, input_means
from dgtp_launch.spec.data.types import EdgeField, GraphTypes, NodeType, Relation
from dgtp_launch.spec.model import ModelSpec


def test_the_compiled_means_and_gradients_are_torchs():
    torch.manual_seed(0)
    indptr, sources = np.array([0, 1, 5, 40]), torch.randint(9, (40,), dtype=torch.int32)
    data, given = torch.randn(40, 3).relu(), [torch.randn(9, 7), torch.randn(7, 3), torch.randn(7)]
    pull, found = torch.randn(3, 6), []
    for means in (gated_means, gated_means_in_torch):
        sent, weights, bias = (each.clone().requires_grad_() for each in given)
        (made := means(sent, sources, data, weights, bias, indptr)).backward(pull)
        found.append([made, sent.grad, weights.grad, bias.grad])
    torch.testing.assert_close(*found, atol=1e-5, rtol=1e-4)


def test_an_age_is_spread_over_ramps_before_the_mean():
    data, ramps = torch.tensor([[1.0, 7], [5, 9], [9, 0]]), np.float32([0, 2, 4, 6])
    assert input_means(data, None, ramps).tolist() == [[0.5, 0, 0, 7], [1, 1, 0.5, 9], [1, 1, 1, 0]]
    assert input_means(data, np.array([0, 2, 3]), ramps).tolist() == [[0.75, 0.5, 0.25, 8], [1, 1, 1, 0]]
    assert input_means(data, np.array([0, 3]), ramps[:0]).tolist() == [pytest.approx([5, 16 / 3])]


@pytest.fixture
def typed():
    """Four nodes of one type and three of another, with every edge in both layers."""
    fields = [EdgeField(name="amount", width=2)]
    types = GraphTypes(
        node_types=[
            NodeType(name="a", nodes=4, feature_width=3),
            NodeType(name="b", nodes=3, feature_width=0),
        ],
        relations=[Relation(source=1, name="to", fields=fields), Relation(name="back", destination=1)],
    )
    sizes = {"hidden": 8, "out_width": 2, "layers": 2, "dropout": 0, "seed": 0, "learned_widths": [0, 0]}
    spec = ModelSpec(
        built_in="sage", code=None, arguments=[], task="classify", types=types, two_classes=True, **sizes
    )
    model = build_model(spec)
    block = Block(
        torch.tensor([0, 2, 3, 3, 4, 5, 7, 7], dtype=torch.int32),
        torch.tensor([4, 5, 4, 6, 0, 1, 3], dtype=torch.int32),
        relations=torch.tensor([0, 0, 0, 0, 1, 1, 1], dtype=torch.uint8),
        edge_data=torch.randn(7, 2),
    )
    return model, block, [torch.randn(4, 3), torch.empty(3, 0)], torch.tensor([0] * 4 + [1] * 3)


@torch.no_grad()
def test_an_edges_data_reaches_only_the_nodes_behind_it(typed):
    model, block, rows, kinds = typed
    before = model.outputs(Inputs(rows, [block] * 2, np.arange(7), 0, {"types": kinds}))
    block.edge_data[3] += 1  # from node 6 to node 3, which leads on to node 5
    after = model.outputs(Inputs(rows, [block] * 2, np.arange(7), 0, {"types": kinds}))
    assert (before != after).any(1).nonzero().ravel().tolist() == [3, 5]


@torch.no_grad()
def test_layer_by_layer_gives_the_same_outputs(typed):
    model, block, rows, kinds = typed
    whole = model.outputs(Inputs(rows, [block] * 2, np.arange(7), 0, {"types": kinds}))
    arrays = [{"types": kinds[:4]}, {"types": kinds[4:]}]
    blocks = [
        Block(block.indptr[a : b + 1] - block.indptr[a], *(x if x is None else x[own] for x in block[1:]))
        for a, b, own in ((0, 4, slice(0, 4)), (4, 7, slice(4, 7)))
    ]
    for depth in range(2):
        messages = torch.cat([model.message(depth, *each) for each in zip(rows, arrays, strict=True)])
        rows = [model.combine(depth, blocks[kind], rows[kind], messages, arrays[kind]) for kind in range(2)]
    torch.testing.assert_close(torch.cat(rows), whole)
