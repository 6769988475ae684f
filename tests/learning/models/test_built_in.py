import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.nn import models as pyg

from dgtp_launch.learning.models import gat, sums
from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import BUILT_IN_MODELS
from tests.learning.models.helpers import CLASSES, NODES, WIDTH, Graph, shaken, spec_for, tried

each_model = pytest.mark.parametrize("name", BUILT_IN_MODELS)
narrow_and_wide = pytest.mark.parametrize("hidden", [4, 16])


def gradients(module, loss):
    module.zero_grad()
    loss.backward()
    return {name: parameter.grad.clone() for name, parameter in module.named_parameters()}


@narrow_and_wide
@pytest.mark.parametrize("name", ["gcn", "gat"])
def test_with_every_neighbour_outputs_and_gradients_are_pygs(name, hidden):
    graph, (model, traits) = Graph(), tried(spec_for(name, *["heads=2"] * (name == "gat"), hidden=hidden))
    sizes = (WIDTH, hidden, 2, CLASSES)
    reference = pyg.GCN(*sizes) if name == "gcn" else pyg.GAT(*sizes, heads=2)
    reference.load_state_dict(shaken(model).module.state_dict())
    seeds = [0, 2, 5, 9, NODES - 1]

    ours, theirs = model.outputs(graph.batch(traits, seeds)), reference(graph.rows, graph.edge_index)[seeds]

    assert_close(ours, theirs)
    assert_close(gradients(model.module, ours.sin().sum()), gradients(reference, theirs.sin().sum()))


def test_gcns_sampled_sums_are_unbiased():
    graph, (model, traits) = Graph(), tried(spec_for("gcn", layers=1))
    with torch.no_grad():
        drawn = torch.stack([model.outputs(graph.batch(traits, fanouts=[2], key=key)) for key in range(600)])
        exact = model.outputs(graph.batch(traits, fanouts=[-1]))
    assert drawn.std(0).mean() > 0.2
    assert ((drawn.mean(0) - exact).abs() <= 4.5 * drawn.std(0) / 600**0.5 + 1e-5).all()


@narrow_and_wide
@each_model
def test_a_step_with_dropout_does_not_depend_on_how_its_batch_is_divided(name, hidden):
    graph, (model, traits) = Graph(), tried(spec_for(name, layers=3, hidden=hidden))
    model.module.train()

    def step(*shares):
        outputs = torch.cat([model.outputs(graph.batch(traits, each, (2, 3, 2), 7)) for each in shares])
        return outputs, gradients(model.module, outputs.sin().sum())

    whole = step(range(NODES))
    assert_close(
        step(range(1), range(1, 30), range(30, NODES - 2), range(NODES - 2, NODES)),
        whole,
        rtol=1e-4,
        atol=1e-4,
    )
    other_dropout = dataclasses.replace(graph.batch(traits, range(NODES), (2, 3, 2), 7), key=8)
    assert not torch.allclose(model.outputs(other_dropout), whole[0], atol=0.01)


@narrow_and_wide
@each_model
def test_layer_by_layer_equals_the_whole_graph(name, hidden, monkeypatch):
    monkeypatch.setattr(sums, "_PIECE_EDGES", 7)
    monkeypatch.setattr(gat, "_PIECE_VALUES", 50)
    graph, (model, traits) = Graph(), tried(spec_for(name, layers=3, hidden=hidden))
    whole = shaken(model).outputs(graph.batch(traits, fanouts=[-1] * 3))

    assert traits.layerwise
    assert_close(graph.by_layers(model, traits, 3), whole, rtol=1e-4, atol=1e-4)
    assert model.message(0, graph.rows, graph.arrays).shape == (NODES, min(WIDTH, hidden))


@pytest.mark.parametrize("name", ["sage", "gcn"])
def test_a_row_that_sums_some_neighbours_stands_for_them(name):
    (model, traits), rows = tried(spec_for(name, layers=1)), torch.randn(5, WIDTH)
    degrees = torch.tensor([9, 2, 3, 4, 5]).int()
    weights = {"plain": torch.ones(5), "by_degree": (degrees + 1.0).rsqrt()}[traits.summands]

    def outputs(rows, degrees, folded=None):
        block = Block(torch.tensor([0, len(rows)]).int(), torch.arange(len(rows)).int(), folded)
        return model.outputs(Inputs([rows], [block], np.arange(1), 0, {"degrees": degrees}))

    summed = torch.cat([rows[:2], weights[None, 2:] @ rows[2:]])
    assert_close(
        outputs(summed, torch.tensor([9, 2, 0]).int(), torch.tensor([0, 0, 2]).byte()), outputs(rows, degrees)
    )


class Largest(TorchDispatchMode):
    values = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        self.values = max(self.values, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@each_model
@torch.no_grad()
def test_a_hub_is_combined_without_a_row_for_each_edge(name):
    """Its million edges come from two nodes in turn, so its own row counts for next to nothing."""
    model, _ = tried(spec_for(name, layers=1, in_width=32, out_width=32))
    rows, edges = torch.randn(3, 32), 1_000_000
    degrees = torch.tensor([edges, edges, edges]).int()
    messages, own = model.message(0, rows, {"degrees": degrees}), {"degrees": degrees[:1]}
    hub = Block(torch.tensor([0, edges]).int(), torch.tensor([1, 2]).int().repeat(edges // 2))

    with Largest() as largest:
        made = model.combine(0, hub, rows[:1], messages, own)

    assert largest.values < 2 * edges
    if name == "gcn":
        expected = model.module.convs[0].lin(rows[1:].mean(0, keepdim=True))
    else:  # a degree of one says that the node's own row is among the stored ones, so it is not added
        pair = Block(torch.tensor([0, 2]).int(), hub.indices[:2])
        expected = model.combine(0, pair, rows[:1], messages, {"degrees": torch.tensor([1]).int()})
    assert_close(made, expected, rtol=0, atol=2e-3)


def test_sage_starts_from_the_released_values():
    torch.manual_seed(3)
    expected = {}
    for depth, (a, b) in enumerate([(WIDTH, 8), (8, CLASSES)]):
        neighbours, own = torch.nn.Linear(a, b, bias=False), torch.nn.Linear(a, b)
        for linear in (own, neighbours):
            torch.nn.init.xavier_uniform_(linear.weight, gain=np.sqrt(2))
        expected |= neighbours.state_dict(prefix=f"layers.{depth}.fc_neigh.")
        expected |= own.state_dict(prefix=f"layers.{depth}.fc_self.")
    made = tried(spec_for("sage"))[0].module.state_dict()
    assert list(made) == list(expected)
    assert_close(dict(made), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "argument", "message"),
    [
        ("gat", "head=2", "gat has no parameter head. Did you mean heads?"),
        ("gat", "heads=3", "cannot divide --hidden 8 among 3 heads"),
        ("gat", "heads=many", "heads=many is not a count"),
        ("sage", "heads=2", "It takes none"),
    ],
)
def test_a_wrong_argument_is_explained(name, argument, message):
    with pytest.raises(InputError, match=message):
        tried(spec_for(name, argument))


@pytest.mark.slow
def test_they_import_neither_dgl_nor_pyg():
    script = """
import sys
from tests.learning.models.helpers import spec_for, tried
for name in ("sage", "gcn", "gat"):
    tried(spec_for(name))
assert not {"dgl", "torch_geometric"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
