"""The lossy flags send fewer bytes for nearly the same losses."""

import json

import numpy as np
import pytest

from tests.running import cli, records, summary_of, train, write_graph

pytestmark = pytest.mark.slow
BOTH = ["--wire-dtype", "int8", "--precision", "bfloat16"]


def sent(summary, kind):
    return sum(flow["bytes_per_iteration"] for flow in summary["flows"] if flow["kind"] == kind)


def losses(run):
    return [each["loss"] for each in records(run, "iteration")]


@pytest.fixture(scope="module")
def job(tmp_path_factory, data_dir):
    """The columns lie away from zero, so a sum that miscounted their centres would be far off."""
    graph = write_graph(tmp_path_factory.mktemp("rounding") / "g.npz", width=128)
    with np.load(graph) as file:
        arrays = dict(file)
    np.savez(graph, **arrays | {"feat": arrays["feat"] / 4 + np.linspace(-1, 1, 128, dtype="f")})
    flags = ["--dataset", graph, "--data-dir", data_dir, "--epochs", 2, "--batch-size", 16, "--hidden", 64]
    return [
        *flags,
        "--fanout",
        "8,3",
        "--placement",
        "colocate",
        "--no-balance",
        "--no-compress",
        "--skip-test",
    ]


def test_rows_sums_and_gradients_shrink_and_the_losses_hardly_move(tmp_path, job):
    job = [*job, "--model", "gcn", "--cache", "off"]
    exact = train(tmp_path / "exact", *job)
    printed = cli(*job, *BOTH, "--out", tmp_path / "lossy")
    lossy = summary_of(tmp_path / "lossy")

    assert json.loads((tmp_path / "lossy/profile.json").read_text())["summed_share"] < 1
    assert losses(tmp_path / "lossy") == pytest.approx(losses(tmp_path / "exact"), rel=3e-3)
    assert losses(tmp_path / "lossy") != pytest.approx(losses(tmp_path / "exact"), rel=1e-6)
    assert sent(lossy, "features") / sent(exact, "features") == pytest.approx(0.26, abs=0.02)
    assert sent(lossy, "gradients") / sent(exact, "gradients") == pytest.approx(0.51, abs=0.02)
    is_fast = json.loads((tmp_path / "lossy/profile.json").read_text())["hosts"][0]["multiplies_bfloat16"]
    assert ("gain nothing from bfloat16" in printed.stderr + printed.stdout) != is_fast


def test_without_sums_neither_the_cache_nor_the_placement_changes_an_int8_loss(tmp_path, job):
    job = [*job, "--wire-dtype", "int8", "--sums", "off", "--embed", "all"]
    train(tmp_path / "a", *job, "--cache", "off")
    cached = train(tmp_path / "b", *job, "--cache", "20KB", "--placement", "random")
    assert losses(tmp_path / "a") == losses(tmp_path / "b")
    assert sent(cached, "embeddings") > 0
