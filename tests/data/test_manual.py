"""The examples in docs/data.md work as they are written."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.data.helpers import graph_content, read_data

MANUAL = (Path(__file__).parents[2] / "docs/data.md").read_text()


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, flags=re.DOTALL)


@pytest.fixture(autouse=True)
def the_two_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DGTP_DATA_DIR", str(tmp_path / "data"))
    for name, text in zip(("nodes.csv", "edges.csv"), examples("csv"), strict=True):
        Path(name).write_text(text)


def run_command(number, *more):
    arguments = shlex.split(examples("sh")[0].splitlines()[number])[1:]
    done = subprocess.run(
        [sys.executable, "-m", "dgtp_launch", *arguments, *more], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_inspect_prints_what_the_manual_shows():
    assert run_command(0).stdout == examples("text")[0]
    assert Path("graph.yaml").read_text() == examples("yaml")[0]


def test_inspect_as_json():
    reading = json.loads(run_command(0, "--json", "--ignore", "town").stdout)
    expected = {
        "nodes": 6,
        "edges": 8,
        "feature_width": 1,
        "classes": 2,
        "multilabel": False,
        "unused": ["town"],
    }
    assert {key: reading[key] for key in expected} == expected
    assert reading["splits"] == {"train": 3, "valid": 1, "test": 1}


@pytest.mark.slow
def test_the_two_tables_train(tmp_path):
    run_command(0)
    done = run_command(1)
    assert all(line in done.stdout + done.stderr for line in examples("text")[0].splitlines())
    assert len(list(tmp_path.glob("runs/*/model.pt"))) == 1


def test_the_meta_file(tmp_path):
    Path("meta.yaml").write_text(examples("yaml")[0])
    assert graph_content(read_data(tmp_path)) == graph_content(
        read_data(nodes="nodes.csv", edges="edges.csv")
    )


def test_the_npz_example():
    exec(examples("python")[0], {})
    assert read_data("graph.npz").reading.splits == {"train": 600, "valid": 200, "test": 200}


def test_tables_and_arrays_need_neither_torch_nor_dgl():
    imports = "import sys, dgtp_launch.data.pipeline"
    subprocess.run(
        [sys.executable, "-c", f"{imports}; assert not {{'torch', 'dgl'}} & set(sys.modules)"], check=True
    )
