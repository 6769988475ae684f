"""The examples in docs/data.md work as they are written."""

import re
from pathlib import Path

from tests.data.helpers import partition_content

MANUAL = (Path(__file__).parents[2] / "docs/data.md").read_text()


def examples(*languages):
    return re.findall(rf"```(?:{'|'.join(languages)})\n(.*?)```", MANUAL, flags=re.DOTALL)


def test_the_npz_example(partition_here, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(examples("python")[0], {})
    assert partition_here("graph.npz")[0].split_sizes == {"train": 600, "valid": 200, "test": 200}


def test_the_csv_example(partition_here, tmp_path):
    for name, text in zip(("meta.yaml", "nodes.csv", "edges.csv"), examples("yaml", "csv"), strict=True):
        (tmp_path / name).write_text(text)
    assert partition_content(*partition_here(tmp_path))["train"] == {"a17": 1, "b02": 0}
