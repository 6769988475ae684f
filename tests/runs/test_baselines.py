"""Whole runs beside their baselines."""

import numpy as np
import pytest

from dgtp_launch import api
from dgtp_launch.baselines import comparison
from tests.running import cli, summary_of, train

pytestmark = pytest.mark.slow
_CORA = ["--batch-size", 16, "--workers", 1, "--parts", 1, "--epochs", 10, "--lr", 0.01, "--hidden", 64]
_CORA += ["--fanout", "10,10", "--weight-decay", 0.0005, "--placement", "colocate"]


def test_a_well_trained_cora_does_not_warn_and_shuffled_labels_do(tmp_path, graphs):
    arrays = dict(np.load(graphs / "cora.npz"))
    np.savez(
        tmp_path / "shuffled.npz", **arrays | {"label": np.random.default_rng(0).permutation(arrays["label"])}
    )

    good = train(tmp_path / "good", "--dataset", graphs / "cora.npz", *_CORA)
    printed = cli("--dataset", tmp_path / "shuffled.npz", *_CORA, "--out", tmp_path / "bad").stdout
    bad = summary_of(tmp_path / "bad")

    assert (good["warnings"], good["learned"], bad["learned"]) == ([], True, False)
    majority, linear, spread = (
        good["baselines"][name] for name in ("majority", "linear", "label propagation")
    )
    assert majority < 0.35 and 0.5 < linear < 0.65 < spread < good["test_score"]
    assert "baseline" in bad["warnings"][0] and bad["warnings"][0] in printed and "Bottleneck" not in printed
    page = (tmp_path / "bad" / "report.html").read_text()
    assert "Confusion matrix" in page and "What would help most" not in page


def test_without_a_test_they_use_validation_and_their_failure_loses_no_run(tmp_path, small_job, monkeypatch):
    untested = train(run := tmp_path / "run", *small_job, "--skip-test")
    assert untested["baselines"] == {} and len(untested["valid_baselines"]) == 3
    assert not (run / "outcomes.json").exists()

    monkeypatch.setattr(comparison, "compare", lambda *_: 1 / 0)
    summary = api.launch(resume=run, skip_test=False)

    assert (summary.status, summary.baselines, summary.valid_baselines, summary.warnings) == (
        "done",
        {},
        {},
        [],
    )
    assert summary.test_score > 0.5 and "ZeroDivisionError" in summary.baseline_notes[0]
    assert "ZeroDivisionError" in (run / "logs" / "launcher.log").read_text()
