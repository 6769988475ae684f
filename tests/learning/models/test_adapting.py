"""Models whose signatures mislead are built and called as they were meant, and equal their plain selves."""

import pytest
import torch
from torch.testing import assert_close

from dgtp_launch.learning.models.build import build_model, try_model
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.inputs.model_code import keep_model_code, read_model_code
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.model import Adaptation
from tests.learning.models.helpers import CLASSES, HIDDEN, NODES, Graph, shaken, spec_for, tried
from tests.learning.models.typed import TypedGraph

SEEDS = [7, 2, 30, 9]
LINK = {"task": "link", "out_width": HIDDEN}
DGL = {"head": "import dgl\nfrom dgl.nn import GATConv, GraphConv, SAGEConv", "inputs": "g, x"}
SHIFTED = "self.a = SAGEConv(in_channels, hidden_channels)"


@pytest.mark.parametrize(
    ("parameter", "use", "kept"),
    [
        ("use_norm=False", "self.norm = nn.LayerNorm(8) if use_norm else None", False),
        ("scale=0.5", "", 0.5),
        ("mode='mean'", "{'mean': 1}[mode]", "mean"),
        ("hops=2", "self.more = nn.ModuleList(nn.Linear(8, 8) for _ in range(hops))", 2),
        ("skip=None", "self.more = nn.Linear(8, 8) if skip else None", None),
        ("bases=3", "self.more = nn.Linear(bases, 8)", 3),
        ("output=False", "", False),
        ("z=64", "self.a = SAGEConv(in_channels, z)", HIDDEN),
        ("z=None", "self.a = SAGEConv(in_channels, z or hidden_channels)", HIDDEN),
    ],
)
def test_a_third_parameter_gets_a_size_only_if_the_outputs_widen_with_it(own, parameter, use, kept):
    path = own(
        parameters=f"in_channels, hidden_channels, {parameter}",
        layers=f"{SHIFTED}; self.got = {parameter.partition('=')[0]}; {use}",
        result="self.a(x, edge_index)",
    )
    model, traits = tried(spec_for(path, layers=1, **LINK))
    assert model.module.got == kept and type(model.module.got) is type(kept)
    assert any("not one of the three sizes" in note for note in traits.notes) == (kept != HIDDEN)


@pytest.mark.parametrize(
    ("parameters", "layer", "got"),
    [
        ("a, b, flag=False", "SAGEConv(a, b)", (CLASSES, False)),
        ("a, b, flag=False", "nn.ModuleList([SAGEConv(a, 3), nn.Linear(b, b)])[0]", (HIDDEN, False)),
        ("a, flag=2, b=5", "SAGEConv(a, b)", (CLASSES, 2)),
        ("flag=True, hidden=1, b=5", "SAGEConv(-1, b)", (CLASSES, True)),
        ("a, hidden, flag=False, out_dim=1", "SAGEConv(a, b := out_dim)", (CLASSES, False)),
    ],
)
def test_the_sizes_go_to_the_other_parameters(own, parameters, layer, got):
    path = own(
        parameters=parameters, layers=f"self.a = {layer}; self.got = b, flag", result="self.a(x, edge_index)"
    )
    assert build_model(spec_for(path, layers=1)).module.got == got


@pytest.mark.parametrize("use", ["option", "bool(option)"])
def test_an_option_without_a_default_is_warned_of_until_it_is_given(own, use):
    path = own(
        parameters="in_channels, hidden_channels, option",
        layers=f"{SHIFTED}; self.factor = 1 + {use}",
        result="self.a(x, edge_index) * self.factor",
    )
    (warning,) = try_model(spec_for(path, **LINK)).warnings
    assert "option gets the size 8" in warning and "--model-arg option=VALUE" in warning
    assert try_model(spec_for(path, "option=2", **LINK)).warnings == []


def test_a_run_keeps_the_way_in_which_its_model_was_built(own, tmp_path):
    path = own(
        parameters="in_channels, hidden_channels, has_norm=False",
        layers=f"{SHIFTED}; self.b = nn.LayerNorm(8) if has_norm else nn.Identity()",
        result="self.b(self.a(x, edge_index))",
    )
    spec, job = spec_for(path, **LINK), load_job(None, {"model": path})

    def resumed(adaptation, name):
        (tmp_path / name).mkdir()
        keep_model_code(
            spec.code.model_copy(update={"adaptation": adaptation}), run := RunFolder(tmp_path / name)
        )
        return try_model(spec.model_copy(update={"code": read_model_code(job, run)}))

    new = try_model(spec)
    assert resumed(new.adaptation, "new") == new
    released = resumed(None, "released")  # whose folder has only the source
    assert {each.name for each in released.tensors} - {each.name for each in new.tensors} == {
        "b.weight",
        "b.bias",
    }
    assert "has_norm gets the size 8" in released.warnings[0]


@pytest.mark.parametrize(
    ("width", "result", "place"),
    [
        (CLASSES, "(h := self.a(x, edge_index)), self.b(h)", 1),
        ("h", "nn.functional.normalize(h := self.a(x, edge_index)), None, self.b(h)", 2),
        (5, "[edge_index, h := self.a(x, edge_index), self.b(h)]", 2),
        (CLASSES, "self.b(h := self.a(x, edge_index)), h", 0),
    ],
)
def test_the_scores_are_the_item_whose_width_follows_the_classes(own, width, result, place):
    path = own(layers=f"self.a, self.b = SAGEConv(i, {width}), nn.Linear({width}, o)", result=result)
    graph, (model, traits) = Graph(), tried(spec_for(path, hidden=CLASSES))
    expected = model.module(graph.rows, graph.edge_index)[place]
    assert_close(model.outputs(graph.batch(traits, SEEDS)), expected[SEEDS])
    assert traits.warnings == []


@pytest.mark.parametrize("task", [{}, LINK])
def test_where_either_item_could_be_the_scores_the_first_stays_and_the_idle_head_is_named(own, task):
    path = own(
        layers="self.a, self.head = SAGEConv(i, o), nn.Linear(o, o)",
        result="(h := self.a(x, edge_index)), self.head(h)",
    )
    traits = try_model(spec_for(path, **task))
    assert traits.adaptation == Adaptation()
    assert "head gets no gradient" in traits.warnings[0] and "return them first" in traits.warnings[0]


@pytest.mark.parametrize(
    ("table", "rows"),
    [
        ("nn.Embedding(num_nodes, i)", "self.t(torch.arange(len(x)))"),
        ("nn.Embedding(num_nodes + 9, i)", "self.t.weight[: len(x)]"),
        ("nn.Embedding(num_nodes, i)", "self.t.weight"),
        ("nn.Parameter(torch.zeros(num_nodes, i))", "x + self.t[: len(x)]"),
        ("nn.ModuleList(nn.Embedding(num_nodes, i) for _ in 'ab')", "self.t[0].weight * self.t[1].weight"),
    ],
)
def test_a_table_that_is_read_by_place_gets_the_rows_of_the_batchs_nodes(own, table, rows):
    path = own(
        parameters="i, o, num_nodes",
        layers=f"self.t, self.a = {table}, SAGEConv(i, o)",
        result=f"self.a({rows}, edge_index)",
    )
    graph, (model, traits) = Graph(), tried(spec_for(path))
    graph.arrays["ranks"] = torch.arange(NODES)
    parameters = list(shaken(model).module.parameters())
    ours, plain = model.outputs(graph.batch(traits, SEEDS)), model.module(graph.rows, graph.edge_index)[SEEDS]

    assert_close(ours, plain)
    assert_close(*(torch.autograd.grad(each.square().sum(), parameters) for each in (ours, plain)))
    (warning,) = traits.warnings
    assert "by place in the batch" in warning and "n_id" in warning


def test_each_types_table_gets_its_own_rows(own):
    path = own(
        parameters="out_channels, metadata, num_nodes_dict",
        layers="self.t = nn.ModuleDict({k: nn.Embedding(n, 4) for k, n in num_nodes_dict.items()}); "
        "self.a = HeteroConv({k: SAGEConv(4, out_channels) for k in metadata[1]})",
        inputs="x_dict, edge_index_dict",
        result="self.a({k: self.t[k](torch.arange(len(x))) for k, x in x_dict.items()}, edge_index_dict)",
    )
    graph = TypedGraph()
    model, traits = tried(graph.spec(path, layers=1))
    graph.assert_outputs(model, traits, model.module(graph.x, graph.edges), hops=1)


@pytest.mark.parametrize(
    ("changes", "call"),
    [
        ({}, lambda net, g, x: net(g, x)),
        ({"inputs": "x, g"}, lambda net, g, x: net(x, g)),
        ({"inputs": "web, x", "result": "self.b(web, self.a(web, x))"}, lambda net, g, x: net(g, x)),
        ({"inputs": "g", "result": "self.b(g, self.a(g, g.ndata['feat']))"}, lambda net, g, x: net(g)),
        (
            {
                "layers": "self.a, self.b = GraphConv(i, h, 'right'), GATConv(h, o, 1)",
                "result": "self.b(g, self.a(g, x))[:, 0]",
            },
            lambda net, g, x: net(g, x),
        ),
    ],
)
def test_a_dgl_model_for_the_whole_graph_gets_the_batch_as_one(own, changes, call):
    dgl = pytest.importorskip("dgl")
    parts = {
        "layers": "self.a, self.b = SAGEConv(i, h, 'mean'), SAGEConv(h, o, 'mean')",
        "result": "self.b(g, self.a(g, x))",
    }
    graph, (model, traits) = Graph(), tried(spec_for(own(**DGL | parts | changes)))
    whole = dgl.graph(tuple(graph.edge_index), num_nodes=NODES - 3)  # without the isolated nodes
    whole.ndata["feat"] = graph.rows[:-3]
    assert_close(model.outputs(graph.batch(traits, SEEDS)), call(model.module, whole, graph.rows[:-3])[SEEDS])
    assert (traits.expands_once, traits.warnings) == (True, [])


def test_blocks_under_a_graphs_name_stay_blocks(own):
    pytest.importorskip("dgl")
    path = own(
        **DGL,
        layers="self.a = SAGEConv(i, o, 'mean')",
        result="self.a(g[0] if isinstance(g, list) else g, x)",
    )
    assert not try_model(spec_for(path, layers=1)).expands_once


@pytest.mark.parametrize(
    ("inputs", "head"), [("x, m", ""), ("m, x", ""), ("x, adj", "import torch_geometric")]
)
def test_a_model_that_multiplies_by_a_matrix_gets_the_mean_over_itself_and_its_neighbours(own, inputs, head):
    name = inputs.replace("x", "").strip(", ")
    layers, result = (
        "self.a, self.b = nn.Linear(i, h), nn.Linear(h, o)",
        f"{name} @ self.b(torch.spmm({name}, self.a(x)).relu())",
    )
    graph, (model, traits) = (
        Graph(),
        tried(spec_for(own(head=head, inputs=inputs, layers=layers, result=result))),
    )
    matrix = torch.zeros(NODES, NODES).index_put(
        tuple(graph.edge_index.flip(0)), torch.tensor(1.0), accumulate=True
    )
    matrix /= matrix.fill_diagonal_(1).sum(1, keepdim=True)
    assert_close(
        model.outputs(graph.batch(traits, SEEDS)), model.module(**{"x": graph.rows, name: matrix})[SEEDS]
    )
    assert "rows that sum to 1" in traits.notes[0]


def test_a_matrix_holds_all_types(own):
    path = own(head="", inputs="x, adj", layers="self.a = nn.Linear(i, o)", result="adj @ self.a(x)")
    assert "treats them alike" in try_model(TypedGraph().spec(path)).notes[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {
                "head": "",
                "inputs": "x, adj",
                "result": "torch.where(adj > 0, x @ x.T, -9).softmax(1) @ self.a(x)",
            },
            "A dense matrix is not offered",
        ),
        (DGL | {"result": "self.a(x) * g.ndata['norm']"}, r"KeyError: 'norm'\n.*model\(graph, features\)"),
        ({"parameters": "i, h, o, adj"}, "If adj is the whole graph, let forward take it"),
    ],
)
def test_a_model_that_no_way_suits_is_told_of_the_nearest(own, changes, message):
    if "dgl" in changes.get("head", ""):
        pytest.importorskip("dgl")
    with pytest.raises(InputError, match=message):
        try_model(spec_for(own(**{"layers": "self.a = nn.Linear(i, o)"} | changes)))
