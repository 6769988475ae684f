"""Distribution and scheduling never change what is computed."""

import json

import numpy as np
import pytest
import torch

from dgtp_launch.learning.models.sage import GraphSage
from tests.models import Sage
from tests.reference import Reference
from tests.running import assert_clean, on, records, train, write_graph
from tests.testbed import testbed


def load_batch(path):
    import dgl

    edges, rows = torch.load(path)
    return [dgl.create_block((u, v), sources, targets) for u, v, sources, targets in edges], rows


@pytest.mark.slow
def test_distributed_steps_equal_one_process_with_sageconv(tmp_path, model):
    pytest.importorskip("dgl")
    graph = write_graph(tmp_path / "g.npz", train=100, valid=0)
    job = ["--dataset", graph, "--batch-size", 11, "--hidden", 32, "--fanout", "2,3,4", "--dropout", 0]
    job += ["--epochs", 1, "--parameter-servers", 2, "--placement", "random", "--lr", 0.01]
    train(tmp_path / "recorded", *job, *model("Recording"))  # sampling does not depend on the model
    train(tmp_path / "built-in", *job)

    data = np.load(graph)
    true_edges = {*map(tuple, data["edges"].tolist()), *map(tuple, data["edges"][:, ::-1].tolist())}
    degrees = np.bincount([v for _, v in true_edges], minlength=600)
    torch.manual_seed(0)
    initial = GraphSage(16, 32, 4, 3, 0).state_dict()
    reference = Sage(16, 32, 4, 3, torch.relu, 0)
    reference.load_state_dict(initial)
    optimiser = torch.optim.Adam(reference.parameters(), lr=0.01)
    losses, trained = [], []
    for step in range(3):  # the hundredth node joins the last step
        scores, seeds = [], []
        for blocks, rows in map(load_batch, tmp_path.glob(f"batch-{step}-*.pt")):
            nodes = (rows[:, 0] * 600).round().long().numpy()
            assert np.array_equal(rows, data["feat"][nodes])
            for block, fanout in zip(blocks, (2, 3, 4), strict=True):
                drawn = [(nodes[u], nodes[v]) for u, v in zip(*block.edges(), strict=True)]
                assert len(set(drawn)) == len(drawn)
                assert set(drawn) <= true_edges
                targets = nodes[: block.num_dst_nodes()]
                assert np.array_equal(block.in_degrees(), np.minimum(degrees[targets], fanout))
            scores.append(reference(blocks, rows))
            seeds += targets.tolist()
        loss = torch.nn.functional.cross_entropy(torch.cat(scores), torch.tensor(data["label"][seeds]))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
        trained += seeds

    assert sorted(trained) == sorted(data["train"])
    assert [each["loss"] for each in records(tmp_path / "built-in", "iteration")] == pytest.approx(
        losses, rel=1e-4
    )
    saved = torch.load(tmp_path / "built-in" / "model.pt", weights_only=True)
    torch.testing.assert_close(saved, reference.state_dict(), rtol=0, atol=1e-4)


def test_steps_with_dropout_equal_one_process_however_the_batch_is_divided_and_placed(tmp_path, small_job):
    job = [*small_job, "--class-weights", "balanced", "--weight-decay", 0.01, "--evaluation", "sampled"]
    plain = train(
        tmp_path / "a", *job, "--placement", "colocate", "--shaping", "off", "--sums", "off", "--cache", "off"
    )
    job += ["--workers", 4, "--batch-size", 8, "--samplers-per-worker", 3, "--parameter-servers", 2]
    job += ["--train-nodes", "random", "--cache", "6KB", "--parts", 3]
    scattered = train(tmp_path / "b", *job, "--placement", "random")
    plan, resting = (
        json.loads((tmp_path / "b" / "plan.json").read_text()),
        ["sampler-0", "sampler-3", "sampler-5"],
    )
    uneven = {"resting": resting, "batch_shares": [0.6, 0.02, 0.1, 0.28], "server_shares": [0.9, 0.1]}
    (tmp_path / "plan.json").write_text(json.dumps(plan | uneven))
    rested = train(tmp_path / "c", *job, "--plan", tmp_path / "plan.json")

    expected = Reference(tmp_path / "a").losses()
    for run in "abc":
        assert [each["loss"] for each in records(tmp_path / run, "iteration")] == pytest.approx(
            expected, rel=1e-5
        )
    assert scattered["test_accuracy"] == rested["test_accuracy"] == plain["test_accuracy"] > 0.7
    assert any(flow["kind"] == "batch" for flow in scattered["flows"])
    assert json.loads((tmp_path / "b" / "profile.json").read_text())["summed_share"] < 1
    assert (rested["resting"], rested["batch_shares"]) == (resting, uneven["batch_shares"])
    assert not any(f["total_bytes"] for f in rested["flows"] if {f["source"], f["destination"]} & {*resting})
    assert "sampler-5 (resting)" in (tmp_path / "c" / "report.html").read_text()


@pytest.mark.slow
def test_sums_at_the_owner_send_fewer_rows_for_the_same_gcn_losses(tmp_path, small_job):
    job = [
        *small_job,
        "--model",
        "gcn",
        "--self-loops",
        "--fanout",
        "8,2",
        "--cache",
        "off",
        "--placement",
        "colocate",
    ]
    rows, sums = (train(tmp_path / mode, *job, "--no-balance", "--sums", mode) for mode in ("off", "auto"))
    sent = [sum(f["total_bytes"] for f in run["flows"] if f["kind"] == "features") for run in (rows, sums)]
    assert sums["epoch_losses"] == pytest.approx(rows["epoch_losses"], rel=1e-5)
    assert sent[1] < 0.9 * sent[0]


@pytest.mark.root
def test_losses_agree_across_shaping_modes(tmp_path, small_job, two_hosts):
    losses = []
    for mode, placement in (
        ("off", "colocate"),
        ("tc", "etp"),
        ("tc-strict", "random"),
        ("pacing", "random"),
    ):
        chosen = ["--shaping", mode, "--placement", placement, "--hidden", 512]  # gradients become real flows
        summary = train(tmp_path / mode, *on(two_hosts), *small_job, *chosen)
        assert set(summary["shaping"].values()) == {mode}
        assert_clean(two_hosts)
        losses.append(summary["epoch_losses"])
    assert losses[1:] == [pytest.approx(losses[0], rel=1e-4)] * 3


@pytest.mark.root
@pytest.mark.thorough
def test_the_plan_spreads_a_wide_models_servers_and_the_losses_stay(tmp_path, small_job):
    job = [*small_job, "--workers", 3, "--hidden", 256, "--fanout", "2,2,2", "--placement", "colocate"]
    job += ["--lr", 0.001, "--no-balance", "--skip-test", "--parameter-servers"]
    with testbed(tmp_path / "bed", "50mbit,50mbit,50mbit") as bed:
        one, planned = (train(tmp_path / count, *on(bed), *job, count) for count in ("1", "auto"))
    assert len({host for task, host in planned["placement"].items() if task.startswith("ps")}) == 3
    assert planned["epoch_losses"] == pytest.approx(one["epoch_losses"], rel=1e-4)


@pytest.mark.slow
def test_4097_nodes_on_4_workers_are_each_used_once_even_if_a_part_has_none(tmp_path, data_dir):
    dgl = pytest.importorskip("dgl")
    # Two rings that METIS must keep apart, with every training node in the first.
    first, second = np.arange(4097), np.arange(4097, 4197)
    edges = np.concatenate([np.stack([ring, np.roll(ring, 1)], axis=1) for ring in (first, second)])
    graph = dgl.to_bidirected(dgl.graph(tuple(torch.tensor(edges).T)))
    graph.ndata.update(feat=torch.randn(4197, 4), label=torch.arange(4197) % 2)
    graph.ndata.update(train_mask=torch.arange(4197) < 4097, val_mask=torch.arange(4197) >= 4150)
    graph.ndata["test_mask"] = ~(graph.ndata["train_mask"] | graph.ndata["val_mask"])
    owners = torch.bucketize(torch.arange(4197), torch.tensor([2000, 4097]), right=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dgl.distributed.partition, "metis_partition_assignment", lambda *_, **__: owners)
        dgl.distributed.partition_graph(graph, "rings", 3, str(tmp_path))

    job = ["--workers", 4, "--batch-size", 1024, "--epochs", 2, "--hidden", 8]
    train(tmp_path / "run", "--dataset", tmp_path / "rings.json", *job)

    assert [each["nodes"] for each in records(tmp_path / "run", "iteration")] == [4097, 4097]
