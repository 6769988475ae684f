"""Mistakes that raise no error are warned of, and sound models are left in peace."""

import pytest
import torch
from torch.testing import assert_close

from dgtp_launch.learning.models.build import build_model, try_model
from dgtp_launch.spec.model import Adaptation
from tests.learning.models.helpers import HIDDEN, spec_for, tried
from tests.learning.models.typed import TypedGraph
from tests.running import REPOSITORY, cli, write_graph

LINK = {"task": "link", "out_width": HIDDEN}
ONE = "self.a = SAGEConv(i, o); "
LAZY = {
    "parameters": "out_channels",
    "layers": "self.a = SAGEConv((-1, -1), out_channels); self.drop = nn.Dropout()",
}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"layers": ONE + "self.spare = nn.Linear(3, 3)"}, "spare gets no gradient"),
        (
            {"layers": ONE + "self.b = nn.Linear(i, i)", "result": "self.a(self.b(x).detach(), edge_index)"},
            "b gets no gradient",
        ),
        (
            {"layers": ONE + "self.b = [nn.Linear(i, i)]", "result": "self.a(self.b[0](x), edge_index)"},
            "nn.ModuleList",
        ),
        ({"result": "self.a(nn.functional.dropout(x), edge_index)"}, "forward gives other scores each time"),
        (
            {"more": "def decode(self, u, v): return nn.functional.dropout(u * v).sum(1)"},
            "decode gives other scores",
        ),
        ({"result": "self.a(x + torch.eye(len(x), 10), edge_index)"}, "depend on the order"),
        (
            {
                "layers": ONE + "self.t = nn.Embedding(99, i, sparse=True)",
                "result": "self.a(self.t(torch.arange(len(x))), edge_index)",
            },
            "depend on the order",
        ),
    ],
)
def test_a_mistake_gets_one_warning(own, changes, words):
    (warning,) = try_model(spec_for(own(**changes), **LINK)).warnings
    assert words in warning


def test_an_idle_layer_is_found_among_types_too(own):
    path = own(**LAZY | {"layers": LAZY["layers"] + "; self.head = nn.Linear(3, 3)"})
    assert ["head gets no gradient" in each for each in try_model(TypedGraph().spec(path)).warnings] == [True]


@pytest.mark.parametrize(
    "changes",
    [
        {"layers": "self.a = TransformerConv(i, o, root_weight=False)"},
        {"layers": "self.a = SAGEConv(i, o, aggr='lstm')"},
        {
            "layers": ONE + "self.b = nn.Linear(i, i).requires_grad_(False)",
            "result": "self.a(self.b(x), edge_index)",
        },
        {
            "layers": ONE + "self.b = nn.Linear(i, i)",
            "result": "self.a(x if self.training and torch.rand(1) < 0.5 else self.b(x), edge_index)",
        },
        {
            "layers": ONE + "self.t = nn.Embedding(40, i)",
            "inputs": "x, edge_index, n_id",
            "result": "self.a(self.t(n_id), edge_index)",
        },
        {
            "layers": ONE + "self.t = nn.Embedding(50, i)",
            "result": "self.a(self.t((9 * x[:, 0]).long()), edge_index)",
        },
        {"result": "self.a(x.sub_(x.mean(0)), edge_index)"},
    ],
)
def test_a_sound_model_is_left_alone(own, changes):
    traits = try_model(spec_for(own(**changes)))
    assert (traits.warnings, traits.adaptation) == ([], Adaptation())


@pytest.mark.parametrize("task", [{}, {"task": "link"}])
@pytest.mark.parametrize(
    "model", ["torch_geometric.nn.models:GraphSAGE", f"{REPOSITORY}/examples/hetero_pyg.py:HGT"]
)
def test_copies_that_lead_to_no_target_are_no_mistake(model, task):
    traits = try_model(TypedGraph(target_relations=[0, 1]).spec(model, **task))
    assert (traits.warnings, traits.adaptation) == ([], Adaptation())


@pytest.mark.parametrize(
    "changes",
    [
        {"more": "def decode(self, u, v): return nn.functional.dropout(u * v, 0.5, self.training).sum(1)"},
        {
            "result": "self.a(self.drop(x), edge_index)",
            "more": "def decode(self, u, v): return self.drop(u * v).sum(1)",
        },
        {"result": "self.a(x + torch.randn_like(x) if self.training else x, edge_index)"},
        {"result": "self.a(torch.dropout(x, 0.5, self.training), edge_index)"},
        {"result": "self.a(self.drop(x) if self.training else x, edge_index)"},
        {
            "name": "build",
            "result": "self.a(nn.functional.dropout(x, training=self.training), edge_index)",
            "more": "\ndef build(metadata): return to_hetero(Net(3), metadata)",
        },
    ],
)
@pytest.mark.filterwarnings("ignore:Found function")
def test_after_to_hetero_noise_is_only_in_training(own, changes):
    graph = TypedGraph()
    model, traits = tried(graph.spec(own(**LAZY | changes), task="link", layers=1))
    quiet = build_model(graph.spec(own(**LAZY), task="link", layers=1))

    def scores(of):
        outputs = of.outputs(graph.batch(traits, range(30), hops=1))
        return of.decode(outputs, outputs.flip(0))

    assert traits.warnings == []
    for _ in range(2):
        model.module.train()
        assert not torch.equal(scores(model), scores(model))
        for parameter in model.module.parameters():
            parameter.data += 0.1
        quiet.module.load_state_dict(model.module.state_dict())
        model.module.eval()
        assert_close(scores(model), scores(quiet))


def test_a_layer_that_decode_shares_with_a_traced_forward_is_warned_of(own):
    layers = LAZY["layers"] + "; self.b = nn.Linear(3, 3)"
    path = own(
        **LAZY | {"layers": layers},
        result="self.b(self.a(x, edge_index))",
        more="def decode(self, u, v): return self.b(u * v).sum(1)",
    )
    assert "give decode layers of its own" in try_model(TypedGraph().spec(path, task="link")).warnings[0]


@pytest.mark.slow
def test_a_run_warns_and_predicts_as_it_was_built(own, tmp_path):
    path = own(
        parameters="i, o, use_norm=False",
        layers=ONE + "self.spare = nn.LayerNorm(3) if use_norm else nn.Linear(3, 3)",
    )
    write_graph(graph := tmp_path / "graph.npz")
    done = cli(
        "--dataset",
        graph,
        "--model",
        path,
        "--fanout",
        "3",
        "--epochs",
        1,
        "--workers",
        1,
        "--out",
        run := tmp_path / "run",
    )
    assert "Warning: The model's spare gets no gradient" in " ".join((done.stdout + done.stderr).split())
    cli("predict", run, "--out", tmp_path / "predictions.csv")
    assert len((tmp_path / "predictions.csv").read_text().splitlines()) == 601
