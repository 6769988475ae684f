"""Driving the real command from tests."""

import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from dgtp_launch.report.metrics import read_metrics

REPOSITORY = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "dgtp_launch"]
MODELS = REPOSITORY / "tests" / "models.py"
SCATTERED = ["--placement", "random", "--cache", "off", "--parameter-servers", 2]


def cli(*arguments, status=0, **options):
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def summary_of(out):
    return json.loads((out / "summary.json").read_text())


def train(out, *arguments, **options):
    cli(*arguments, "--out", out, **options)
    return summary_of(out)


def records(out, kind):
    return [record for record in read_metrics(out / "metrics.jsonl") if record["type"] == kind]


def on(bed):
    return ["--hosts", bed.hosts_file, "--ssh-config", bed.ssh_config]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"{condition} did not hold within {seconds} s"
        time.sleep(0.02)
    return outcome


def assert_clean(bed, seconds=10):
    with contextlib.suppress(AssertionError):
        wait_until(lambda: not bed.leftovers(), seconds)
    assert bed.leftovers() == []


def write_graph(path, nodes=600, train=250, valid=100, test=100, classes=4, width=16, multilabel=False):
    """A generated graph in which feature 0 tells which node a row belongs to."""
    random = np.random.default_rng(0)
    group = random.integers(classes, size=nodes)
    ends = random.integers(nodes - 5, size=(nodes * 12, 2))  # the last five nodes are isolated
    kept = (group[ends[:, 0]] == group[ends[:, 1]]) | (random.random(len(ends)) < 0.15)
    features = random.normal(size=(classes, width))[group] + random.normal(scale=1.5, size=(nodes, width))
    features[:, 0] = np.arange(nodes) / nodes
    ids = np.split(random.permutation(nodes), np.cumsum([train, valid, test]))
    label = np.stack([group % 2, group // 2, group == 0], axis=1).astype(np.uint8) if multilabel else group
    splits = dict(zip(("train", "valid", "test"), ids, strict=False))
    np.savez(
        path, edges=ends[kept & (ends[:, 0] != ends[:, 1])], feat=features.astype("f"), label=label, **splits
    )
    return path


def changed(graph, path, **arrays):
    """Saves a copy of a graph's file with other arrays. None leaves one out."""
    np.savez(
        path, **{name: array for name, array in (dict(np.load(graph)) | arrays).items() if array is not None}
    )
    return path


class Launcher:
    """A run in the background."""

    def __init__(self, out, *arguments, prefix=()):
        self.out = out
        self._log = out.with_name(f"{out.name}-{time.monotonic_ns()}.log")
        where = ["--resume" if (out / "config.yaml").exists() else "--out", out]
        with self._log.open("w") as log:
            # Whatever started the tests may have left signals ignored.
            command = ["env", "--default-signal", *prefix, *COMMAND, *map(str, [*arguments, *where])]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    @property
    def printed(self):
        return self._log.read_text()

    def wait_for(self, condition):
        def holds():
            has_ended = self.process.poll() is not None
            outcome = condition()
            assert outcome or not has_ended, self.printed
            return outcome

        return wait_until(holds)

    def task(self, name):
        return psutil.Process(
            [record["pid"] for record in records(self.out, "task") if record["task"] == name][-1]
        )

    def finish(self, status=0, seconds=300):
        assert self.process.wait(seconds) == status, self.printed
        assert "Traceback" not in self.printed, self.printed
        return self.printed
