import runpy

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from dgtp_launch.learning.models.build import build_model, try_model
from dgtp_launch.learning.state import describe_tensors
from dgtp_launch.spec.errors import InputError
from tests.learning.models.helpers import CLASSES, HIDDEN, NODES, WIDTH, Graph, shaken, spec_for, tried, write
from tests.running import REPOSITORY

dgl = pytest.importorskip("dgl")

NET = """import dgl, torch
from dgl.nn import GraphConv, SAGEConv
from torch import nn
class Net(nn.Module):
    def __init__(self, i, h, o):
        super().__init__()
        self.conv = {conv}
        self.more = {more}
    def forward(self, blocks, x):
        return {result}
    {method}
"""


@pytest.fixture
def net(tmp_path):
    def spec(
        result="self.conv(blocks[0], x)", conv="SAGEConv(i, o, 'mean')", more=None, method="", **changes
    ):
        path = write(tmp_path / "net.py", NET.format(result=result, conv=conv, more=more, method=method))
        return spec_for(f"{path}:Net", **{"layers": 1} | changes)

    return spec


def test_the_example_starts_as_it_would_alone_and_equals_plain_dgl():
    path, graph = REPOSITORY / "examples/gat.py", Graph()
    model, traits = tried(spec_for(f"{path}:GAT"))
    torch.manual_seed(3)
    plain = runpy.run_path(str(path))["GAT"](WIDTH, HIDDEN, CLASSES, 2, 0.5).eval()
    whole = plain([dgl.graph(tuple(graph.edge_index), num_nodes=NODES)] * 2, graph.rows)

    assert_close(model.outputs(graph.batch(traits, [3, 5])), whole[[3, 5]])
    assert_close(graph.by_layers(model, traits), whole)
    assert (traits.layerwise, traits.expands_once) == (True, False)


def test_lazy_layers_are_made_alike_everywhere_and_leave_no_trace(net):
    more = "nn.ModuleList([nn.LazyLinear(o), nn.BatchNorm1d(o), nn.LazyLinear(5), nn.LazyLinear(6)])"
    result = "self.more[1](self.more[0](self.conv(blocks[0], x))), self.training and self.more[2](x)"
    (model, traits), again = tried(spec := net(result, more=more)), build_model(spec)

    assert traits.tensors == describe_tensors(model.module)
    assert_close(model.module.state_dict(), again.module.state_dict(), rtol=0, atol=0)
    assert model.module.more[2].weight.shape == (5, WIDTH)
    assert model.module.more[1].num_batches_tracked == 0
    assert traits.node_arrays == []


@pytest.mark.parametrize("ending", ["", ".squeeze()", ".sigmoid().view(-1)"])
def test_one_logit_for_two_classes_gives_binary_cross_entropy(net, ending):
    sizes = {"conv": "SAGEConv(i, 1, 'mean')", "out_width": 2, "two_classes": True}
    model, traits = tried(net(f"self.conv(blocks[0], x){ending}", **sizes))
    graph, labels = Graph(), torch.arange(NODES) % 2
    logits = model.module.conv(dgl.graph(tuple(graph.edge_index), num_nodes=NODES), graph.rows)[:, 0]
    assert_close(
        functional.cross_entropy(model.outputs(graph.batch(traits, fanouts=[-1])), labels),
        functional.binary_cross_entropy_with_logits(logits, labels.float()),
        rtol=1e-3,
        atol=0,
    )
    assert model.outputs(graph.batch(traits, [4], [-1])).shape == (1, 2)


def test_one_regression_target_may_be_flat(net):
    model, traits = tried(net("self.conv(blocks[0], x)[:, 0]", task="regress", out_width=1))
    assert model.outputs(Graph().batch(traits, fanouts=[2])).shape == (NODES, 1)


@pytest.mark.parametrize("key", ["dgl.NID", "'_' + 'ID'"])
def test_blocks_carry_the_users_ids(net, key):
    result = f"self.more(blocks[0].dstdata[{key}]) + 0 * self.more(blocks[0].srcdata[{key}]).sum()"
    graph, (model, traits) = Graph(), tried(net(result, more=f"nn.Embedding({NODES}, o)"))
    expected = model.module.more.weight[graph.arrays["ranks"][[2, 9]]]
    assert_close(model.outputs(graph.batch(traits, [2, 9], [3])), expected)


def test_an_isolated_node_passes_the_trial_and_then_names_the_flag(net):
    model, traits = tried(net(conv="GraphConv(i, o)"))
    with pytest.raises(InputError, match=r"net.py, line 10: DGLError: .*\nRun with --self-loops"):
        model.outputs(Graph().batch(traits, fanouts=[2]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layers": 3}, "has 1 layer, but --fanout gives it 3"),
        (
            {"result": "self.more(blocks[1], self.conv(blocks[0], x))", "more": "SAGEConv(o, o, 'mean')"},
            "has 2 layers",
        ),
        (
            {"conv": "SAGEConv(i, 1, 'mean')"},
            r"shape \[7, 1\], but each node needs a row of 3, one for each class",
        ),
        ({"conv": "dgl.nn.GATConv(i, o, 2)"}, "Average or flatten its heads"),
        (
            {"result": "x @ x"},
            r"line 10: RuntimeError.*\nThe model is built as Net\(i=10, h=8, o=3\) and called",
        ),
        ({"result": "{'scores': x}"}, "returned a dict"),
        ({"result": "self.conv(blocks[0], x).detach()"}, "no gradient"),
        ({"result": "self.conv(blocks[0], x).exp().add_(1)"}, "modified by an inplace operation"),
        ({"result": "self.conv(blocks[0], x) if self.training else x.nothing"}, "line 10: AttributeError"),
        (
            {"method": "def forward_layer(self, depth, block, x): return -self.conv(block, x)"},
            "does not give what",
        ),
    ],
)
def test_the_trial_says_what_is_wrong(net, changes, message):
    with pytest.raises(InputError, match=message):
        try_model(net(**changes))


def test_a_hook_may_look_up_embeddings(net):
    method = "def forward_layer(self, depth, b, x): return self.conv(b, x + self.more(b.srcdata[dgl.NID]))"
    spec = net("self.forward_layer(0, blocks[0], x)", more=f"nn.Embedding({NODES}, i)", method=method)
    graph, (model, traits) = Graph(), tried(spec)
    assert_close(graph.by_layers(shaken(model), traits, 1), model.outputs(graph.batch(traits, fanouts=[-1])))


def test_a_helper_that_only_shares_the_hooks_name_is_left_alone(net):
    traits = try_model(net(method="def forward_layer(self, layer, block, x): return layer(block, x)"))
    assert not traits.layerwise
    assert "forward_layer is not used" in traits.notes[-1]


def test_a_model_without_dgls_layers_still_gets_blocks(net):
    model, traits = tried(net("self.conv(x[: blocks[0].num_dst_nodes()])", conv="nn.Linear(i, o)"))
    graph = Graph()
    assert_close(model.outputs(graph.batch(traits, [1, 4], [2])), model.module.conv(graph.rows[[1, 4]]))


@pytest.mark.parametrize("devices", [["cpu"], ["cpu", "cuda"]])
def test_a_dgl_without_cuda_is_an_obstacle(net, monkeypatch, devices):
    listing = "dgl._ffi.function.list_global_func_names"
    assert "device_api.cpu" in dgl._ffi.function.list_global_func_names()
    monkeypatch.setattr(listing, lambda: [f"device_api.{device}" for device in devices])
    assert ("has no CUDA" in (try_model(net()).gpu_obstacle or "")) == ("cuda" not in devices)


def test_dgl_takes_as_many_threads_as_torch(net, monkeypatch):
    asked = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    monkeypatch.setattr(dgl.utils, "set_num_threads", asked.append)
    try_model(net())
    assert set(asked) == {5}
