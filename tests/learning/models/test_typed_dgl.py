"""Users' DGL models with types and edge data, against plain DGL on the whole graph."""

import pytest
import torch
from torch.testing import assert_close

from dgtp_launch.learning.models.build import build_model, try_model
from dgtp_launch.spec.errors import InputError
from tests.learning.models.helpers import CLASSES, shaken, tried, write
from tests.learning.models.typed import FIELDS, SHOP, TypedGraph, one_type
from tests.running import REPOSITORY

dgl = pytest.importorskip("dgl")

NET = """import dgl, torch
from dgl.nn import GraphConv, HeteroEmbedding, HeteroGraphConv, HeteroLinear, RelGraphConv, SAGEConv
from torch import nn
def convs(keys, i, o): return HeteroGraphConv({{key: SAGEConv(i, o, "mean") for key in keys}})
class Net(nn.Module):
    def __init__(self, {parameters}):
        super().__init__()
        self.a, self.b = {layers}
    def forward(self, {inputs}):
        return {result}
    {method}
"""
TWO = "convs({0}, i, h), convs({0}, h, o)"
RESULT = "self.b(blocks[1], self.a(blocks[0], x))"


@pytest.fixture
def net(tmp_path):
    def path(parameters="i, h, o, rel_names", layers=None, result=RESULT, inputs="blocks, x", method=""):
        layers = layers or TWO.format("rel_names")
        text = NET.format(parameters=parameters, layers=layers, result=result, inputs=inputs, method=method)
        return f"{write(tmp_path / 'net.py', text)}:Net"

    return path


@pytest.mark.parametrize(
    ("parameters", "keys"),
    [
        ("i, h, o, rel_names", "rel_names"),
        ("etypes, i, h, o", "etypes"),
        ("i, h, o, etypes", "[name for _, name, _ in etypes]"),
        ("i, h, o, canonical_etypes=None", "canonical_etypes"),
        ("g, i, h, o", "g.etypes"),
    ],
)
def test_one_width_is_padded_and_equals_plain_dgl(net, parameters, keys):
    graph = TypedGraph()
    model, traits = tried(graph.spec(net(parameters, TWO.format(keys))))
    graph.assert_outputs(model, traits, model.module([graph.dgl()] * 2, graph.padded))
    assert "padded with zeros to 9" in traits.notes[1]
    assert (traits.node_arrays, traits.edge_data, traits.layerwise) == (["types"], False, False)


def test_the_example_takes_each_types_width_and_passes_gradients_to_rows():
    graph = TypedGraph()
    model, traits = tried(spec := graph.spec(f"{REPOSITORY / 'examples/hetero_dgl.py'}:RGCN"))
    assert_close(model.module.state_dict(), build_model(spec).module.state_dict(), rtol=0, atol=0)
    learned = graph.x["tag"].requires_grad_()
    whole = model.module([graph.dgl()] * 2, graph.x)
    graph.assert_outputs(model, traits, whole)
    outputs = model.outputs(graph.batch(traits, graph.members["user"]))
    assert_close(*(torch.autograd.grad(each.sum(), learned) for each in (outputs, whole["user"])))
    assert len(traits.notes) == 1


@pytest.mark.parametrize(
    ("inputs", "result"),
    [
        ("x=None, blocks=None", RESULT),
        ("blocks, x", f"{RESULT}[self.category]"),
        ("blocks, x", f"{{'user': {RESULT}['user'].softmax(1)}}, x"),
        ("graph, x", "self.b(graph, self.a(graph, x))"),
        ("blocks", "self.b(blocks[1], self.a(blocks[0], blocks[0].srcdata['feat']))"),
    ],
)
def test_forward_as_people_write_it(net, inputs, result):
    graph, layers = TypedGraph(), TWO.format("etypes") + "; self.category = category"
    model, traits = tried(graph.spec(net("i, h, o, etypes, category", layers, result, inputs)))
    whole, users = (
        model.module.b(graph.dgl(), model.module.a(graph.dgl(), graph.padded)),
        graph.members["user"],
    )
    assert_close(model.outputs(graph.batch(traits, users)).log_softmax(1), whole["user"].log_softmax(1))


def test_ids_are_by_type(net):
    layers = "HeteroEmbedding({t: g.num_nodes(t) for t in g.ntypes}, h_dim), convs(g.etypes, h_dim, out_dim)"
    graph, result = TypedGraph(), "self.b(blocks[0], self.a(blocks[0].srcdata[dgl.NID]))"
    model, traits = tried(graph.spec(net("g, h_dim, out_dim", layers, result), layers=1))
    graph.assert_outputs(model, traits, model.module.b(graph.dgl(), model.module.a.weight), hops=1)


def test_names_with_dots_or_that_a_module_has(net):
    graph = TypedGraph([*SHOP, ("user", "/a.b", "tag"), ("tag", "to", "tag")])
    model, traits = tried(graph.spec(net()))
    graph.edges = {(s, name.replace(".", "_"), d): ends for (s, name, d), ends in graph.edges.items()}
    graph.edge_data = dict(zip(graph.edges, graph.edge_data.values(), strict=True))
    graph.assert_outputs(model, traits, model.module([graph.dgl()] * 2, graph.padded))


@pytest.mark.parametrize(
    "result", [RESULT, f"[{{'buys': 1, 'follows': 1, 'marks': 1}}[e] for e in blocks[0].etypes] and {RESULT}"]
)
def test_a_model_gets_only_the_relations_that_it_knows(net, result):
    keys = "['buys', 'follows', 'marks']" if result == RESULT else "rel_names"
    graph = TypedGraph()
    model, traits = tried(graph.spec(net(layers=TWO.format(keys), result=result)))
    whole = model.module([graph.dgl().edge_type_subgraph(SHOP[:3])] * 2, graph.padded)
    graph.assert_outputs(model, traits, whole | {"tag": torch.zeros(5, CLASSES)})
    assert "no layers for rev_buys, rev_marks" in traits.notes[-1]


@pytest.mark.parametrize(
    ("inputs", "first", "second"),
    [
        ("g, x", *(f"g[{n}], {{}}, g[{n}].edata[dgl.ETYPE], g[{n}].edata['norm']" for n in (0, 1))),
        ("g, x, etypes, norm", "g, {}, etypes, norm", "g, {}, etypes, norm"),
    ],
)
def test_relgraphconv_gets_one_graph_with_edge_types(net, inputs, first, second):
    graph, layers = TypedGraph(), "RelGraphConv(i, h, num_rels), RelGraphConv(h, o, num_rels)"
    result = f"self.b({second.format('self.a(' + first.format('x') + ')')})"
    model, traits = tried(graph.spec(net("i, h, o, num_rels", layers, result, inputs)))
    rows, ends, relations = graph.flat()
    whole = dgl.graph(tuple(ends), num_nodes=30)
    for layer in (model.module.a, model.module.b):
        rows = layer(whole, rows, relations, dgl.norm_by_dst(whole)[:, None])
    assert_close(model.outputs(graph.batch(traits, [7, 2, 20])), rows[[7, 2, 20]])
    assert "relations 0 buys, 1 follows" in traits.notes[1]


def test_a_plain_model_treats_the_types_alike_and_says_so(net):
    graph = TypedGraph()
    model, traits = tried(graph.spec(net("i, h, o", "SAGEConv(i, h, 'mean'), SAGEConv(h, o, 'mean')")))
    rows, ends, _ = graph.flat()
    whole = model.module([dgl.graph(tuple(ends), num_nodes=30)] * 2, rows)
    assert_close(model.outputs(graph.batch(traits, range(30))), whole)
    assert "treats them alike" in traits.notes[1]


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"layers": TWO.format("['likes']")}, {}, "relations likes, but the graph's are"),
        ({"layers": TWO.format("['buys', 'marks']")}, {}, "nothing for the user nodes.*--directed"),
        ({"result": f"{RESULT}['item']"}, {}, "for 7 target user nodes"),
        ({"result": f"{RESULT}['user']"}, {"task": "link"}, "links join user and item nodes. Return a dict"),
        ({"result": f"{RESULT}['paper']"}, {}, "(?s)line 10: KeyError: 'paper'.*types are user, item, tag"),
        ({}, {"layers": 3}, "has 2 layers, but --fanout gives it 3"),
    ],
)
def test_the_trial_says_what_is_wrong(net, changes, settings, message):
    with pytest.raises(InputError, match=message):
        try_model(TypedGraph().spec(net(**changes), **settings))


def test_links_get_distmult_unless_the_model_decodes(net):
    graph, (u, v), relations = (
        TypedGraph(target_relations=[0, 2]),
        torch.randn(2, 2, CLASSES),
        torch.tensor([2, 0]),
    )
    model, traits = tried(graph.spec(net(), task="link"))
    assert_close(model.decode(u, v, relations), (u * model.module.distmult[relations] * v).sum(1))
    assert "distmult" in [each.name for each in traits.tensors if each.trained]
    for names in ("u, v, etype", "u, etype, v"):
        method = f"def decode(self, {names}): return (u - v).sum(1) + etype"
        model, _ = tried(graph.spec(net(method=method), task="link"))
        assert_close(model.decode(u, v, relations.byte()), (u - v).sum(1) + relations)
        assert_close(model.decode_all(u, v, 2), u.sum(1)[:, None] - v.sum(1) + 2)
        assert not hasattr(model.module, "distmult")


def test_edge_fields_reach_edata_and_the_hook(net):
    method = """def forward_layer(self, depth, block, x):
        data = block.edata
        return self.a(block, x, edge_weight=data["w"] * self.b(data["kind"])[:, 0] + data["vector"][:, 1])"""
    path = net(
        "i, o",
        "SAGEConv(i, o, 'mean'), nn.Embedding(5, 1)",
        "self.forward_layer(0, blocks[0], x)",
        method=method,
    )
    graph = one_type(FIELDS)
    (model, traits), whole, (values,) = (
        tried(graph.spec(path, layers=1)),
        graph.dgl(),
        graph.edge_data.values(),
    )
    whole.edata.update({"kind": values[:, 0].long(), "w": values[:, 1], "vector": values[:, 2:]})
    expected = shaken(model).module([whole], graph.x["node"])
    graph.assert_outputs(model, traits, {"node": expected}, hops=1)
    assert_close(graph.by_layers(model, traits, 1)["node"], expected)
    assert traits.notes[-1] == "The model gets the edges' kind, w, vector in edata."
    with pytest.raises(InputError, match=r"(?s)KeyError: 'w'.*no weights or features"):
        try_model(one_type([]).spec(path, layers=1))


@pytest.mark.parametrize(("weight", "is_used"), [("None", False), ("blocks[0].edata.get(chr(119))", True)])
def test_edge_data_travel_only_if_they_are_used(net, weight, is_used):
    path = net("i, o", "SAGEConv(i, o, 'mean'), None", f"self.a(blocks[0], x, {weight})")
    assert try_model(one_type(FIELDS).spec(path, layers=1)).edge_data == is_used


def test_each_relation_has_its_own_edge_fields(net):
    graph = TypedGraph(fields={"rev_buys": FIELDS, "follows": FIELDS[1:2]})
    result = "self.a(blocks[0], x, mod_args={e[1]: (w,) for e, w in blocks[0].edata['w'].items()})"
    model, traits = tried(graph.spec(net(layers="convs(rel_names, i, o), None", result=result), layers=1))
    whole = graph.dgl()
    whole.edata["w"] = {SHOP[3]: graph.edge_data[SHOP[3]][:, 1], SHOP[1]: graph.edge_data[SHOP[1]][:, 0]}
    graph.assert_outputs(model, traits, model.module([whole], graph.padded), hops=1)
