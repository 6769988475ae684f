import sys
import tempfile

import pytest
import torch
from torch.testing import assert_close

from dgtp_launch.learning.models.build import try_model
from dgtp_launch.learning.models.user import layerwise
from dgtp_launch.spec.errors import InputError
from tests.learning.models.helpers import CLASSES, HIDDEN, NODES, WIDTH, Graph, shaken, spec_for, tried, write
from tests.running import REPOSITORY

SEEDS = [0, 2, 9, NODES - 1]
LINK = {"task": "link", "out_width": HIDDEN}
NET = """import torch
from torch_geometric.nn import GAE, GCNConv, GraphSAGE, MessagePassing, SAGEConv, Sequential
class Net(torch.nn.Module):
    def __init__(self, hidden_channels, out_channels):
        super().__init__()
        self.a, self.b = SAGEConv(-1, hidden_channels), SAGEConv(-1, out_channels)
    def plain(self, x, edges):
        return self.b(self.a(x, edges).relu(), edges)
    {}
"""


@pytest.fixture
def net(tmp_path):
    def spec(text, name="Net", **changes):
        return spec_for(f"{write(tmp_path / 'net.py', NET.format(text))}:{name}", **changes)

    return spec


@pytest.mark.parametrize(
    ("name", "arguments", "by_layers"),
    [
        ("GraphSAGE", [], True),
        ("GraphSAGE", ["norm=batch_norm", "aggr=max", "jk=last"], True),
        ("GAT", ["heads=2"], True),
        ("GAT", ["heads=2", "v2=true"], True),
        ("GIN", [], True),
        ("EdgeCNN", [], True),
        ("GraphSAGE", ["jk=cat"], False),
        ("GraphSAGE", ["norm=layer_norm"], False),
        ("GCN", [], False),
        ("PMLP", [], False),
    ],
)
def test_stock_classes_equal_plain_pyg(name, arguments, by_layers, monkeypatch):
    monkeypatch.setattr(layerwise, "_PIECE_VALUES", 100)
    graph, (model, traits) = Graph(), tried(spec_for(f"torch_geometric.nn.models:{name}", *arguments))
    whole = shaken(model).module(graph.rows, graph.edge_index)

    assert whole.shape == (NODES, CLASSES)
    assert (traits.expands_once, traits.layerwise, traits.gpu_obstacle) == (True, by_layers, None)
    assert_close(model.outputs(graph.batch(traits)), whole)
    if by_layers:
        assert_close(graph.by_layers(model, traits), whole, rtol=1e-4, atol=1e-4)
        assert_close(model.outputs(graph.batch(traits, SEEDS)), whole[SEEDS], rtol=1e-4, atol=1e-4)


def test_pygs_mlp_gets_only_features():
    graph, (model, traits) = Graph(), tried(spec_for("torch_geometric.nn.models:MLP"))
    assert_close(model.outputs(graph.batch(traits, SEEDS)), model.module(graph.rows)[SEEDS])


@pytest.mark.parametrize(
    "forward",
    [
        "def forward(self, x, edge_index, edge_weight=None): return self.plain(x, edge_index)",
        "def forward(self, edge_index, z): return self.plain(z, edge_index), z",
        "def forward(self, a, b): return self.plain(a, b)",
        "def forward(self, x, adj_t): return self.plain(x, adj_t).log_softmax(-1)",
        "def forward(self, x, edge_index): return self.plain(x, edge_index).softmax(-1)",
        "def forward(self, x, edge_index, batch_size): return self.plain(x, edge_index)[:batch_size]",
        "def forward(self, data): return self.plain(data.x, data.edge_index)",
        "def forward(self, batch): return self.plain(batch.x, batch.edge_index)[: batch.batch_size]",
        """def forward(self, x, adjs):
        for conv, (edges, _, size) in zip((self.a, self.b), adjs):
            x = conv((x, x[: size[1]]), edges, size)
            x = x.relu() if conv is self.a else x
        return x""",
    ],
)
def test_forward_as_people_write_it(net, forward):
    graph, (model, traits) = Graph(), tried(net(forward))
    expected = model.module.plain(graph.rows, graph.edge_index)[SEEDS]
    assert_close(model.outputs(graph.batch(traits, SEEDS)).log_softmax(1), expected.log_softmax(1))
    assert traits.node_arrays == []


def test_n_id_is_the_users_numbering(net):
    forward = "def forward(self, data): return self.plain(data.n_id[:, None].float(), data.edge_index)"
    graph, (model, traits) = Graph(), tried(net(forward))
    expected = model.module.plain(graph.arrays["ranks"][:, None].float(), graph.edge_index)
    assert_close(model.outputs(graph.batch(traits, SEEDS)), expected[SEEDS])


def test_a_cached_layer_sees_each_batchs_own_edges(net):
    text = "\ndef build(i, o): return Sequential('x, e', [(GCNConv(i, o, cached={}), 'x, e -> x')])"
    graph, (plain, _) = Graph(), tried(net(text.format(False), "build", layers=1))
    model, traits = tried(net(text.format(True), "build", layers=1))
    for key in range(2):
        batch = graph.batch(traits, fanouts=[2], key=key)
        assert_close(model.outputs(batch), plain.outputs(batch))
    assert "cached=True is turned off" in traits.notes[-1]


def test_a_layer_of_ones_own_works_and_leaves_no_file(net, tmp_path, monkeypatch):
    text = """
class Own(MessagePassing):
    def __init__(self, i, o):
        super().__init__("add")
        self.lin = torch.nn.Linear(i, o)
    def forward(self, x, edge_index): return self.propagate(edge_index, x=self.lin(x))
    def message(self, x_j): return 2 * x_j
"""
    spec = net(text, "Own", layers=1)
    (tmp_path / "net.py").unlink()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    graph, (model, traits) = Graph(), tried(spec)
    sources, targets = graph.edge_index
    expected = torch.zeros(NODES, CLASSES).index_add(0, targets, 2 * model.module.lin(graph.rows)[sources])
    assert_close(model.outputs(graph.batch(traits, fanouts=[-1])), expected)
    assert list(tmp_path.iterdir()) == []


def test_a_stock_class_may_be_imported_or_extended(net):
    text = "\nclass Mine(GraphSAGE):\n    def __init__(self, *args, **more): super().__init__(*args, **more)"
    for name in ("GraphSAGE", "Mine"):
        module = tried(net(text, name))[0].module
        assert (module.in_channels, module.num_layers, module.out_channels) == (WIDTH, 2, CLASSES)


def test_another_depth_than_the_fanouts_is_noted(net):
    forward = "def forward(self, x, edge_index): return self.plain(x, edge_index)"
    assert len(try_model(net(forward)).notes) == 1
    assert (
        "calls 2 layers that pass messages, but --fanout samples for 3"
        in try_model(net(forward, layers=3)).notes[1]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def forward(self, x, edge_index, edge_type): pass", "forward needs edge_type"),
        ("def forward(self, x, edge_index): return self.plain(x, edge_index)[:1]", "Return one row for each"),
        (
            """def forward(self, x, edge_index): return self.plain(x, edge_index)
    def forward_layer(self, depth, x, edge_index): return (self.a, self.b)[depth](x, edge_index)""",
            "forward_layer, called for each of 2 layers, does not give what its forward gives",
        ),
        (
            """
class Net(GCNConv):
    def forward_layer(self, depth, x, edge_index): return self(x, edge_index)""",
            "as GCN's does",
        ),
    ],
)
def test_the_trial_refuses(net, text, message):
    with pytest.raises(InputError, match=message):
        try_model(net(text, layers=1 if "GCN" in text else 2))


@pytest.mark.parametrize(("example", "task"), [("pyg_gat.py:GAT", {}), ("link_decoder.py:LinkModel", LINK)])
def test_the_examples_hooks_are_exact_with_stored_self_loops(example, task):
    graph, (model, traits) = Graph(), tried(spec_for(REPOSITORY / "examples" / example, **task))
    whole = shaken(model).module(graph.rows, graph.edge_index)
    assert (traits.layerwise, model.decoder is not None) == (True, bool(task))
    assert_close(graph.by_layers(model, traits), whole)


@pytest.mark.parametrize(
    "decode",
    [
        "def decode(self, u, v): return (u - 2 * v).sum(1, keepdim=True)",
        "def decode(self, u, v): return torch.sigmoid((u - 2 * v).sum(1))",
        "def decode(self, z, edge_index): return (z[edge_index[0]] - 2 * z[edge_index[1]]).sum(1)",
    ],
)
def test_a_models_own_decoder_scores_links(net, decode):
    text = f"def encode(self, x, edge_index): return self.plain(x, edge_index)\n    {decode}"
    (model, _), (sources, destinations) = tried(net(text, **LINK)), torch.rand(2, 5, HIDDEN) / 4
    assert_close(model.decode(sources, destinations), (sources - 2 * destinations).sum(1))
    assert tried(net(text))[0].decoder is None


def test_pygs_autoencoder_gives_logits(net):
    model, _ = tried(net("\ndef build(i, h, o): return GAE(GraphSAGE(i, h, 2, o))", "build", **LINK))
    sources, destinations = torch.randn(2, 5, HIDDEN)
    assert_close(model.decode(sources, destinations), (sources * destinations).sum(1))
