import json
import os
import re

import pytest

from dgtp_launch import api
from tests.running import REPOSITORY, cli

# Programs rely on these: add to the lists, and never take from them.
FLAGS = """hosts dataset config out resume ssh-config workers samplers-per-worker parameter-servers
batch-size fanout hidden lr dropout epochs target-accuracy seed model profile-iterations placement plan
shaping train-nodes cache wire-dtype data-dir directed no-directed skip-test no-skip-test search
search-seconds mu beta priority no-priority compress no-compress checkpoint-seconds max-restarts
silence-seconds help nodes edges label features ignore split self-loops no-self-loops task model-arg
optimizer weight-decay lr-schedule class-weights negatives patience metric evaluation tensorboard
no-tensorboard parts stores device balance no-balance replan no-replan encrypt no-encrypt sums target embed
embedding-width embedding-lr relation id source destination missing memory partitioner dgl-copy no-dgl-copy
connect scale text link-loss degrees no-degrees edge-label examples time time-format past-labels
no-past-labels edge-features no-edge-features temporal-sampling precision"""
PUBLIC = (
    "Bar InputError Interrupted LaunchError LoadedModel Progress RunError launch load plan predict simulate"
)


def test_the_flags_and_the_api_are_pinned():
    assert set(re.findall(r"--([a-z-]+)", cli("run", "--help").stdout)) == set(FLAGS.split())
    assert api.__all__ == PUBLIC.split()


def test_help_fits_one_screen_and_imports_no_torch():
    shown = cli("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert len(shown.stdout.splitlines()) <= 24
    assert max(map(len, shown.stdout.splitlines())) <= 80
    assert "typer" in shown.stderr
    assert not re.search(r"\| +(torch|dgl|numba)\b", shown.stderr)


def test_check_offline_prints_the_file_in_order():
    hosts = json.loads(
        cli("check", "--hosts", REPOSITORY / "configs/hosts.txt", "--offline", "--json").stdout
    )
    assert [(row["host"], row["port"]) for row in hosts["hosts"]] == [
        ("gpu1", None),
        ("gpu2", 2222),
        ("10.0.0.7", None),
    ]


def test_simulate_prints_json_and_imports_no_torch():
    watched = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    shown = cli("simulate", REPOSITORY / "configs/paper-testbed.yaml", "--json", env=watched)
    result = json.loads(shown.stdout)
    assert set(result["makespans"]) == {"dgtp", "distdgl", "omcoflow", "mrtf"}
    assert 0 < result["lower_bound"] <= min(result["makespans"].values())
    assert min(result["search_steps"], result["search_seconds"]) > 0
    assert not re.search(r"\| +torch\b", shown.stderr)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--hosts host.txt", "Cannot read the hosts file"),
        ("--hosts=", "is empty"),
        ("--dataset ogbn-product", "Did you mean ogbn-products?"),
        ("--epochs 0", "--epochs 0 is not valid"),
        ("--epoch 3", "--epochs"),
        ("--shaping fast", "'tc-strict'"),
        ("--model none.py:Net", "Cannot read the model file"),
        ("--ssh-config none", "There is no SSH config"),
        ("--plan none.json", "Cannot read the plan"),
        ("--resume .", "is not a run folder"),
        ("chek", "Did you mean check?"),
        ("check", "Add --hosts FILE"),
        ("simulate none.yaml", "Cannot read the scenario"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(tmp_path, arguments, words):
    private = os.environ | {"DGTP_DATA_DIR": str(tmp_path / "data")}
    assert words in cli(*arguments.split(), status=2, cwd=tmp_path, env=private).stderr
    assert list(tmp_path.iterdir()) == []
