"""Tolokers on many hosts: this tree beside another checkout on 16, and under tc and pacing on 32. Needs root.

python scripts/benchmarks/many_hosts.py --graph tolokers.npz --released OTHER/.venv/bin/python
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from scripts.benchmarks.harness import log, table
from tests.running import records
from tests.testbed import Testbed, testbed

JOB = "--placement colocate --fanout 5,5 --hidden 32 --batch-size 40 --cache off --skip-test"
HEADERS = ["Hosts", "Code", "Shaping", "Iteration, ms", "Its CPU, ms", "Run, s", "Connections", "Threads"]


def census(bed: Testbed) -> tuple[int, int]:
    """The TCP connections and the threads of the last host."""
    processes = bed.processes(len(bed.addresses) - 1)
    sockets = bed.run(len(bed.addresses) - 1, "ss", "-Htn", "state", "established")
    return len(sockets.splitlines()), sum(process.num_threads() for process in processes)


def seconds_with_validation(out: Path) -> float:
    """Per iteration, over whole epochs but the first and the last.

    The summary's figure flatters short epochs: much of each is sampled during the validation before it.
    """
    epochs = records(out, "epoch")
    iterations = len(records(out, "iteration")) / len(epochs) * (len(epochs) - 2)
    return (epochs[-2]["seconds"] - epochs[0]["seconds"]) / iterations


def run(hosts: int, python: str, shaping: str, options: argparse.Namespace) -> list[float]:
    """An iteration's seconds and CPU seconds, the run's seconds, and one host's connections and threads."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        testbed(Path(scratch, "bed"), [options.link] * hosts, python=python) as bed,
    ):
        # Hosts that share a few cores are slow to answer while they all import torch.
        Path(scratch, "job.yaml").write_text("silence_seconds: 300\n")
        flags = ["--hosts", bed.hosts_file, "--ssh-config", bed.ssh_config, "--config", "job.yaml"]
        flags += ["--dataset", options.graph.absolute(), "--workers", hosts, "--epochs", options.epochs]
        flags += ["--profile-iterations", 3, "--shaping", shaping, "--out", "run", *JOB.split()]
        counts, ended, started = [(0, 0)], threading.Event(), time.monotonic()

        def count() -> None:
            while not ended.wait(2):
                with suppress(psutil.Error):
                    counts.append(census(bed))

        (counter := threading.Thread(target=count)).start()
        try:
            command = [python, "-m", "dgtp_launch", *map(str, flags)]
            environment = os.environ | {"DGTP_DATA_DIR": str(Path(scratch, "data"))}
            subprocess.run(command, cwd=scratch, env=environment, stdout=sys.stderr, check=True)
        finally:
            ended.set()
            counter.join()
        summary = json.loads(Path(scratch, "run", "summary.json").read_text())
        assert set(summary["shaping"].values()) == {shaping}
        cpu_seconds = sum(host["cpu_seconds_per_iteration"] for host in summary["hosts"])
        result = [seconds_with_validation(Path(scratch, "run")), cpu_seconds, time.monotonic() - started]
    result += map(max, zip(*counts, strict=True))
    log(f"{hosts} hosts, {python}, {shaping}: {result}")
    return result


def row(hosts: int, code: str, shaping: str, runs: list[list[float]]) -> list[object]:
    iteration, cpu, *others = map(statistics.median, zip(*runs, strict=True))
    return [hosts, code, shaping, *map(round, (1000 * iteration, 1000 * cpu, *others))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graph", type=Path, required=True)
    parser.add_argument("--released", type=Path, help="the Python of the checkout to compare with")
    parser.add_argument("--hosts", type=int, default=16, help="for the comparison; 0 skips it")
    parser.add_argument("--most-hosts", type=int, default=32, help="for tc and pacing; 0 skips them")
    parser.add_argument("--repeats", type=int, default=3, help="of the comparison")
    parser.add_argument("--epochs", type=int, default=5, help="3 or more")
    parser.add_argument("--link", default="1gbit")
    options = parser.parse_args()
    pythons = {"released": str(options.released.absolute())} if options.released else {}
    pythons["this tree"] = sys.executable
    if options.hosts:
        turns = [
            {code: run(options.hosts, python, "tc", options) for code, python in pythons.items()}
            for _ in range(options.repeats)
        ]
        rows = [row(options.hosts, code, "tc", [turn[code] for turn in turns]) for code in pythons]
        table(f"The median of {options.repeats}", HEADERS, rows)
        if options.released:
            ratio = statistics.median(turn["released"][0] / turn["this tree"][0] for turn in turns)
            print(f"\nAn iteration is {ratio:.2f}× as fast as released.")
    if hosts := options.most_hosts:
        runs = {mode: run(hosts, sys.executable, mode, options) for mode in ("tc", "pacing")}
        table("One run each", HEADERS, [row(hosts, "this tree", mode, [runs[mode]]) for mode in runs])


if __name__ == "__main__":
    main()
