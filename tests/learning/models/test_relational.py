"""The built-in model on heterogeneous graphs, against plain DGL on the whole graph."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dgtp_launch.learning import draws
from dgtp_launch.learning.models.build import build_model, try_model
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.schedule import derive_key
from tests.learning.models.helpers import CLASSES, HIDDEN, tried
from tests.learning.models.typed import SHOP, TypedGraph

SHARED_NAME = [*SHOP, ("user", "buys", "tag")]
GRAPHS = {
    "named": (SHOP, False),
    "one name for two pairs": (SHARED_NAME, True),
    "a name that a ModuleDict has": ([*SHOP, ("user", "to", "tag")], True),
    "nothing reaches tags": (SHOP[:-1], False),
}


def plain_dgl(graph, by_triple):
    dgl, plain = pytest.importorskip("dgl"), nn.Module()
    first, later = {name: x.shape[1] for name, x in graph.x.items()}, dict.fromkeys(graph.x, HIDDEN)
    plain.layers = nn.ModuleList(
        dgl.nn.HeteroGraphConv(
            {
                triple if by_triple else triple[1]: dgl.nn.SAGEConv(
                    (widths[triple[0]], widths[triple[2]]), out, "mean"
                )
                for triple in graph.triples
            }
        )
        for widths, out in [(first, HIDDEN), (later, CLASSES)]
    )
    return plain


@pytest.mark.parametrize("case", GRAPHS)
@pytest.mark.parametrize("seeds", ["users", "one without edges", "all"])
def test_outputs_and_gradients_equal_dgls(case, seeds):
    triples, by_triple = GRAPHS[case]
    graph = TypedGraph(triples)
    (model, traits), plain = tried(graph.spec()), plain_dgl(graph, by_triple)
    plain.load_state_dict(model.module.state_dict())
    users, learned = graph.members["user"], [graph.x[name].requires_grad_() for name in ("user", "tag")]
    nodes = {"users": users[[5, 0, 3]], "one without edges": users[-1:], "all": range(30)}[seeds]

    hidden = plain.layers[0](graph.dgl(), graph.x)
    for name, rows in hidden.items():
        kept = np.ones(rows.shape, np.float32)
        draws.drop(kept, graph.members[name], derive_key(7, "dropout", 1), 0.5)
        hidden[name] = rows.relu() * torch.from_numpy(kept) * 2
    expected = graph.of({"tag": torch.zeros(5, CLASSES)} | plain.layers[1](graph.dgl(), hidden), nodes)
    model.module.train()
    outputs = model.outputs(graph.batch(traits, nodes, key=7))
    assert_close(outputs, expected)

    gradients = []
    for module, result in ((model.module, outputs), (plain, expected)):
        tensors = [*learned, *module.parameters()]
        found = torch.autograd.grad(result.square().sum(), tensors, materialize_grads=True)
        for parameter, gradient in zip(tensors[2:], found[2:], strict=True):
            parameter.data = gradient
        gradients.append((found[:2], dict(module.state_dict())))
    assert_close(*gradients, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("triples", "layers"), [(SHARED_NAME, 2), (SHOP[:-1], 3), ([("item", "rev_buys", "user")], 1)]
)
def test_layer_by_layer_equals_one_batch(triples, layers):
    graph = TypedGraph(triples)
    model, traits = tried(graph.spec(layers=layers))
    assert (traits.layerwise, traits.summands) == (True, "plain")
    whole = model.outputs(graph.batch(traits, range(30), layers))
    assert_close(graph.of(graph.by_layers(model, traits, layers), range(30)), whole)


def test_odd_names_keep_their_own_tensors_and_load_again():
    graph = TypedGraph([("user", name, "user") for name in ("a.b", "a_b", "", "training", "é /'")])
    model, other = build_model(graph.spec()), build_model(graph.spec(seed=4))
    state = model.module.state_dict()
    assert len(state) == 2 * 5 * 3
    other.module.load_state_dict(state)
    assert_close(list(other.module.parameters()), list(model.module.parameters()))
    state["layers.0.mods.other"] = state.pop(next(iter(state)))
    with pytest.raises(RuntimeError, match=r"(?s)Missing.*fc_neigh.*Unexpected.*mods\.other"):
        other.module.load_state_dict(state)


def test_outputs_start_no_larger_for_many_relations():
    sizes = []
    for count in (2, 84):
        graph = TypedGraph([("user", f"r{number}", "user") for number in range(count)])
        model, traits = tried(graph.spec(hidden=32, out_width=32))
        sizes.append(model.outputs(graph.batch(traits, graph.members["user"])).std())
    assert 0.5 < sizes[1] / sizes[0] < 2


@pytest.mark.parametrize(
    ("model", "triples", "message"),
    [
        (["gcn"], SHOP, "Use --model sage"),
        (["gat"], SHOP, "Use --model sage"),
        (["sage", "heads=2"], SHOP, "no parameter heads"),
        (["sage"], [("item", "rev_buys", "user")], "no output for the user nodes.*--directed"),
    ],
)
def test_what_cannot_work_is_refused(model, triples, message):
    with pytest.raises(InputError, match=message):
        try_model(TypedGraph(triples).spec(*model))


def test_links_of_several_relations_are_scored_by_distmult():
    model, traits = tried(TypedGraph(target_relations=[0, 2]).spec(task="link"))
    sources, destinations, vectors = torch.randn(3, CLASSES), torch.randn(3, CLASSES), model.module.distmult
    assert [each.trained for each in traits.tensors if each.name == "distmult"] == [True]
    scores = model.decode(sources, destinations, torch.tensor([2, 0, 2], dtype=torch.uint8))
    assert_close(scores, (sources * vectors[[2, 0, 2]] * destinations).sum(1))
    assert_close(model.decode_all(sources, destinations, 2), sources @ vectors[2].diag() @ destinations.T)


def test_links_of_one_relation_are_scored_by_the_dot_product():
    model, rows = build_model(TypedGraph().spec(task="link")), torch.randn(3, CLASSES)
    assert_close(model.decode(rows, rows, torch.zeros(3).int()), rows.square().sum(1))
    assert "distmult" not in model.module.state_dict()
