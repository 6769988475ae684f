"""Distribution and scheduling never change what is computed."""

import json

import dgl
import numpy as np
import pytest
import torch

from dgtp_launch.learning.models.sage import GraphSage
from tests.models import Sage
from tests.running import assert_clean, on, records, train, write_graph


def load_batch(path):
    edges, rows = torch.load(path)
    return [dgl.create_block((u, v), sources, targets) for u, v, sources, targets in edges], rows


def test_distributed_steps_equal_one_process_with_sageconv(tmp_path, model):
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
    for step in range(4):  # shares of 33, 33 and 34 nodes: in the last step, two workers have none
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


def test_losses_agree_across_placements_caches_and_resting_samplers(tmp_path, small_job):
    plain = train(tmp_path / "a", *small_job, "--placement", "colocate", "--shaping", "off", "--cache", "off")
    scattered = train(
        tmp_path / "b", *small_job, "--placement", "random", "--cache", "6KB", "--samplers-per-worker", 3
    )
    assert any(flow["kind"] == "batch" for flow in scattered["flows"])
    assert scattered["epoch_losses"] == pytest.approx(plain["epoch_losses"], rel=1e-5)
    assert scattered["test_accuracy"] == plain["test_accuracy"] > 0.7

    plan = json.loads((tmp_path / "b" / "plan.json").read_text())
    resting = ["sampler-0", "sampler-3", "sampler-5"]
    (tmp_path / "plan.json").write_text(json.dumps(plan | {"resting": resting}))
    rested = train(tmp_path / "c", *small_job, "--samplers-per-worker", 3, "--plan", tmp_path / "plan.json")
    assert rested["resting"] == resting
    assert {f["total_bytes"] for f in rested["flows"] if {f["source"], f["destination"]} & {*resting}} == {0}
    assert rested["epoch_losses"] == pytest.approx(plain["epoch_losses"], rel=1e-5)
    assert "sampler-5 (resting)" in (tmp_path / "c" / "report.html").read_text()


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


def test_4097_nodes_on_4_workers_are_each_used_once_even_if_a_part_has_none(tmp_path, data_dir):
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

    assert [each["nodes"] for each in records(tmp_path / "run", "iteration")] == [4096, 1, 4096, 1]
