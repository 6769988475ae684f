"""Compression changes the bytes on slow links, and nothing else."""

import json

import pytest

from tests.running import on, train


def row_bytes(summary, kind, key="bytes_per_iteration"):
    return sum(flow[key] for flow in summary["flows"] if flow["kind"] == kind)


@pytest.mark.root
def test_fewer_bytes_cross_as_planned_and_the_losses_are_the_same(tmp_path, data_dir, two_hosts):
    job = ["--dataset", "synthetic:products@0.005", "--data-dir", data_dir, "--epochs", 2, "--hidden", 16]
    job += ["--batch-size", 12, "--fanout", "10,10", "--profile-iterations", 4, "--skip-test"]
    job += ["--placement", "random", "--cache", "off", "--no-balance"]
    plain = train(tmp_path / "a", *on(two_hosts), *job, "--no-compress")
    packed = train(tmp_path / "b", *on(two_hosts), *job)

    assert plain["compressed_share"] is None
    assert packed["compressed_share"] < 0.86
    assert packed["epoch_losses"] == plain["epoch_losses"]
    for kind in ("features", "batch"):
        for key in ("bytes_per_iteration", "planned_bytes_per_iteration"):
            share = row_bytes(packed, kind, key) / row_bytes(plain, kind, key)
            assert share == pytest.approx(packed["compressed_share"], abs=0.03)
    of_plain, of_packed = (json.loads((tmp_path / run / "profile.json").read_text()) for run in "ab")
    assert of_plain["job"] != of_packed["job"]
    assert of_plain["compression_cpu_seconds"] == 0
    assert of_packed["compression_cpu_seconds"] * packed["compressed_share"] == pytest.approx(1e-9)
