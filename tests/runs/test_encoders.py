"""A run learns from text and from badly scaled numbers, and `predict` encodes new rows as it did."""

import numpy as np
import pandas as pd
import pytest

from tests.running import cli, train

pytestmark = pytest.mark.slow


def test_a_run_learns_from_its_encoders_and_predicts_with_them(tmp_path):
    """A generated shop's class needs both its name and its turnover."""
    random, shops = np.random.default_rng(0), 900
    kind, is_large = random.integers(2, size=(2, shops))
    towns = random.choice([a + b + "ton" for a in "BDHKLMNPRSTW" for b in "aeiou"], (2, shops))
    table = pd.DataFrame({"id": range(shops), "label": 2 * kind + is_large})
    table["name"] = [
        f"{('Bakery', 'Garage')[k]} of {a} and {b}" for k, a, b in zip(kind, *towns, strict=True)
    ]
    table["turnover"] = 1e7 * (1 + is_large + random.random(shops) / 2)
    table[:800].to_csv(nodes := tmp_path / "nodes.csv", index=False)
    (edges := tmp_path / "edges.csv").write_text("source,target\n0,1\n")
    settings = [
        "--workers",
        1,
        "--epochs",
        5,
        "--batch-size",
        32,
        "--lr",
        0.02,
        "--fanout",
        2,
        "--dropout",
        0,
    ]
    train(run := tmp_path / "run", "--nodes", nodes, "--edges", edges, *settings, "--placement", "colocate")

    # Fitted anew on large shops alone, the turnover would make half of them small.
    new = table[800:][is_large[800:] == 1]
    new.drop(columns="label").to_csv(nodes, index=False)
    edges.write_text(f"source,target\n{new.id.iloc[0]},{new.id.iloc[1]}\n")
    cli("predict", run, "--out", tmp_path / "new.npz")
    assert (np.load(tmp_path / "new.npz")["predictions"] == new.label).mean() > 0.9
    assert "--scale" in cli("predict", run, "--out", tmp_path / "x.npz", "--scale", "off", status=2).stderr
