"""Users' PyG models with types and edge data, against plain PyG on the whole graph."""

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from dgtp_launch.learning.models.build import try_model
from dgtp_launch.spec.errors import InputError
from tests.learning.models.helpers import CLASSES, shaken, tried, write
from tests.learning.models.typed import FIELDS, SHOP, TypedGraph, one_type
from tests.running import REPOSITORY

NET = """import torch
from torch import nn
from torch_geometric.nn import GAE, GATConv, GraphConv, HANConv, HeteroConv, HGTConv, RGCNConv, SAGEConv
from torch_geometric.nn import TransformerConv, to_hetero
def convs(keys, o): return HeteroConv({{key: SAGEConv((-1, -1), o) for key in keys}})
class Net(nn.Module):
    def __init__(self, {parameters}):
        super().__init__()
        self.a, self.b = {layers}
    def forward(self, {inputs}):
        return {result}
    {more}
"""
DICTS = "x_dict, edge_index_dict"
PLAIN = {
    "layers": "SAGEConv((-1, -1), 8), SAGEConv((-1, -1), out_channels)",
    "inputs": "x, edge_index",
    "result": "self.b(nn.functional.dropout(self.a(x, edge_index), training=self.training), edge_index)",
}
LINKS = """
class Scorer(nn.Module):
    def forward(self, z_dict, edge_label_index):
        return (z_dict["user"][edge_label_index[0]] - 2 * z_dict["item"][edge_label_index[1]]).sum(1)
class Links(nn.Module):
    def __init__(self, out_channels, metadata):
        super().__init__()
        self.encoder, self.decoder = to_hetero(Net(out_channels), metadata), Scorer()
    def forward(self, x_dict, edge_index_dict, edge_label_index):
        return {} * self.decoder(self.encoder(x_dict, edge_index_dict), edge_label_index)
"""


@pytest.fixture
def net(tmp_path):
    def path(name="Net", **changes):
        parts = {
            "parameters": "out_channels, metadata",
            "layers": "convs(metadata[1], 8), convs(metadata[1], out_channels)",
            "inputs": DICTS,
            "result": "self.b(self.a(x_dict, edge_index_dict), edge_index_dict)",
            "more": "",
        }
        return f"{write(tmp_path / 'net.py', NET.format(**parts | changes))}:{name}"

    return path


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "parameters": "data, out_channels",
            "layers": "convs(data.edge_types, 8), convs(data.metadata()[1], 3)",
        },
        {
            "parameters": "in_channels, metadata",
            "layers": "HGTConv(in_channels, 8, metadata), HGTConv(8, 3, metadata)",
        },
        {"name": "build", "parameters": "out_channels", **PLAIN}
        | {"more": "\ndef build(metadata): return to_hetero(Net(3).eval(), metadata)"},
    ],
)
@pytest.mark.filterwarnings("ignore:Found function")
def test_heterogeneous_models_equal_plain_pyg(net, changes):
    graph = TypedGraph()
    model, traits = tried(graph.spec(net(**changes)))
    graph.assert_outputs(model, traits, model.module(graph.x, graph.edges))
    assert (len(traits.notes), traits.expands_once, traits.edge_data) == (1, True, False)


def test_the_example_equals_plain_pyg():
    graph = TypedGraph()
    model, traits = tried(graph.spec(f"{REPOSITORY / 'examples/hetero_pyg.py'}:HGT"))
    graph.assert_outputs(model, traits, model.module(graph.x, graph.edges))


def test_the_target_types_tensor_leaves_zeros_for_the_others(net):
    graph, layers = TypedGraph(target_type=1), "HANConv(in_channels, 8, metadata), nn.Linear(8, 3)"
    result = "self.b(self.a(x_dict, edge_index_dict)['item'])"
    model, traits = tried(
        graph.spec(net(parameters="metadata, in_channels=-1", layers=layers, result=result))
    )
    whole = {name: torch.zeros(len(x), CLASSES) for name, x in graph.x.items()}
    whole["item"] = model.module(graph.x, graph.edges)
    assert_close(model.outputs(graph.batch(traits, range(30))), graph.of(whole, range(30)))


def test_hetero_data_is_as_a_loaders(net):
    graph = TypedGraph()
    result = """(self.b(self.a(data.x_dict, data.edge_index_dict), data.edge_index_dict)["user"]
            + data["user"].n_id[:, None])[: data["user"].batch_size]"""
    model, traits = tried(graph.spec(net(inputs="data", result=result)))
    whole = (
        model.module.b(model.module.a(graph.x, graph.edges), graph.edges)["user"] + torch.arange(14)[:, None]
    )
    assert_close(model.outputs(graph.batch(traits, graph.members["user"][[4, 1]])), whole[[4, 1]])


def test_relations_without_a_layer_are_noted(net):
    graph = TypedGraph()
    model, traits = tried(graph.spec(net(layers=f"convs({SHOP[:4]}, 8), convs({SHOP[:2]}, 3)")))
    assert "no layers for rev_marks" in traits.notes[-1]
    graph.assert_outputs(model, traits, model.module(graph.x, graph.edges) | {"tag": torch.zeros(5, CLASSES)})


@pytest.mark.parametrize("stock", [False, True])
def test_a_plain_model_goes_through_to_hetero_and_drops_out_only_in_training(net, stock):
    graph = TypedGraph()
    path = "torch_geometric.nn.models:GraphSAGE" if stock else net(parameters="out_channels", **PLAIN)
    model, traits = tried(graph.spec(path))
    assert "to_hetero is applied" in traits.notes[1]
    assert any("user__buys__item" in each.name for each in traits.tensors)
    graph.assert_outputs(model, traits, model.module(graph.padded if stock else graph.x, graph.edges))
    model.module.train()
    assert not torch.equal(*(model.outputs(graph.batch(traits, range(30))) for _ in range(2)))


def test_a_model_that_to_hetero_refuses_gets_one_graph():
    graph = TypedGraph()
    model, traits = tried(graph.spec("torch_geometric.nn.models:GCN"))
    assert "treats them alike" in traits.notes[1]
    assert_close(model.outputs(graph.batch(traits, range(30))), model.module(*graph.flat()[:2]))


@pytest.mark.parametrize(("inputs", "owner"), [("x, edge_index, edge_type", ""), ("data", "data.")])
def test_rgcnconv_gets_edge_types(net, inputs, owner):
    graph, edges = TypedGraph(), f"{owner}edge_index, {owner}edge_type"
    path = net(
        parameters="i, h, o, num_relations",
        layers="RGCNConv(i, h, num_relations), RGCNConv(h, o, num_relations)",
        inputs=inputs,
        result=f"self.b(self.a({owner}x, {edges}), {edges})",
    )
    (model, traits), (rows, *edges) = tried(graph.spec(path)), graph.flat()
    whole = model.module.b(model.module.a(rows, *edges), *edges)
    assert_close(model.outputs(graph.batch(traits, [7, 2, 20])), whole[[7, 2, 20]])


def test_an_autoencoders_decoder_gets_the_relations(net):
    more = """
class Scorer(nn.Module):
    def forward(self, z, edge_index, edge_type):
        return (z[edge_index[0]] * z[edge_index[1]]).sum(1) + edge_type
def build(i, num_relations): return GAE(Net(i, num_relations), Scorer())"""
    parts = {"parameters": "i, n", "layers": "RGCNConv(i, 3, n), None", "inputs": "x, edge_index, edge_type"}
    path = net("build", **parts, result="self.a(x, edge_index, edge_type)", more=more)
    model, _ = tried(TypedGraph(target_relations=[0, 2]).spec(path, task="link", layers=1))
    (u, v), relations = torch.randn(2, 2, CLASSES), torch.tensor([2, 0])
    assert_close(model.decode(u, v, relations), (u * v).sum(1) + relations)


def test_a_forward_that_scores_pairs_is_called_in_halves(net):
    def links(factor):
        parts = PLAIN | {"parameters": "out_channels", "result": "self.b(self.a(x, edge_index), edge_index)"}
        return net("Links", **parts, more=LINKS.format(factor))

    graph = TypedGraph()
    model, traits = tried(graph.spec(links(1), task="link"))
    outputs = model.outputs(graph.batch(traits, [graph.members["user"][3], graph.members["item"][2]]))
    assert_close(model.decode(outputs[:1], outputs[1:]), model.module(graph.x, graph.edges, [[3], [2]]))
    with pytest.raises(InputError, match="does more than call its encoder"):
        try_model(graph.spec(links(2), task="link"))


@pytest.mark.parametrize(
    ("inputs", "owner"), [("x, edges, edge_attr, edge_weight=None", ""), ("data", "data.")]
)
@pytest.mark.parametrize(("fields", "weight", "others"), [(FIELDS, 1, [0, 2, 3]), (FIELDS[1:2], 0, [0])])
def test_weights_and_features_reach_forward_and_the_hook(net, inputs, owner, fields, weight, others):
    hook = """def forward_layer(self, depth, x, edge_index, edge_weight, edge_attr):
        return self.a(x, edge_index, edge_weight) + self.b(x, edge_index, edge_attr)"""
    path = net(
        parameters="i, o, edge_dim=None",
        layers="GraphConv(i, o), TransformerConv(i, o, edge_dim=edge_dim)",
        inputs=inputs,
        result=f"self.forward_layer(0, {owner}x, {'data.edge_index' if owner else 'edges'}, "
        f"{owner}edge_weight, {owner}edge_attr)",
        more=hook,
    )
    graph = one_type(fields)
    (model, traits), (values,) = tried(graph.spec(path, layers=1)), graph.edge_data.values()
    whole = shaken(model).module.forward_layer(0, *graph.flat()[:2], values[:, weight], values[:, others])
    graph.assert_outputs(model, traits, {"node": whole}, hops=1)
    assert_close(graph.by_layers(model, traits, 1)["node"], whole)
    assert "gets the edges' w in edge_weight; " in traits.notes[-1]


@pytest.mark.parametrize(
    ("arguments", "key"),
    [(["GraphSAGE"], None), (["GAT"], None), (["GCN"], "w"), (["GAT", "edge_dim=3"], "attr")],
)
def test_stock_classes_get_edge_data_only_if_they_use_them(arguments, key):
    graph = one_type(FIELDS)
    model, traits = tried(graph.spec(f"torch_geometric.nn.models:{arguments[0]}", *arguments[1:]))
    (values,) = graph.edge_data.values()
    whole = model.module(*graph.flat()[:2], edge_weight=values[:, 1], edge_attr=values[:, [0, 2, 3]])
    assert_close(model.outputs(graph.batch(traits, range(12))), whole)
    assert (traits.edge_data, traits.layerwise) == (bool(key), not key)
    assert "does not use the edges'" in traits.notes[-1]


@pytest.mark.parametrize(
    "conv", ["GATConv(-1, 3, edge_dim=-1, add_self_loops=False)", "TransformerConv(-1, 3, edge_dim=edge_dim)"]
)
def test_edge_attr_dict_is_filled_only_for_a_model_that_needs_it(net, conv):
    graph, fills = TypedGraph(fields={"rev_buys": FIELDS, "follows": FIELDS[1:2]}), "Transformer" in conv
    path = net(
        parameters="metadata, edge_dim",
        layers=f"HeteroConv({{key: {conv.replace('(-1', '((-1, -1)')} for key in metadata[1]}}), None",
        inputs=f"{DICTS}, edge_attr_dict",
        result=f"self.a({DICTS}, edge_attr_dict)",
    )
    model, traits = tried(graph.spec(path, layers=1))
    values = {SHOP[3]: graph.edge_data[SHOP[3]][:, [0, 2, 3]], SHOP[1]: graph.edge_data[SHOP[1]][:, :1]}
    if fills:
        values = {key: values.get(key, torch.zeros(20, 0)) for key in SHOP}
        values = {key: functional.pad(each, (0, 3 - each.shape[1])) for key, each in values.items()}
    graph.assert_outputs(model, traits, model.module(graph.x, graph.edges, values), hops=1)
    assert any("it gets zeros" in note for note in traits.notes) == fills
