"""The time and recall of `dgtp-launch predict --top`, beside an earlier commit's, as a Markdown table.

The earlier commit trains a model of links, and both predict with it on loopback hosts. The earlier one
compares every pair, so its answers are the exact ones. The ranking's time is the command's less that of
scoring one pair, which starts the same hosts and computes the same embeddings.
"""

import argparse
import ctypes
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

REPOSITORY = Path(__file__).parents[2]
TRAINING = (
    "--task link --fanout 5,5 --batch-size 4000 --lr 0.003 --workers 1 --placement colocate --skip-test"
)
PR_SET_CHILD_SUBREAPER = 36


def call(code: Path, arguments: list[object], data_dir: Path) -> np.ndarray:
    """The seconds on the clock, and the CPU seconds of the launcher and all hosts."""
    command = [sys.executable, "-m", "dgtp_launch", *map(str, arguments), "--shaping", "off"]
    environment = os.environ | {"PYTHONPATH": str(code), "DGTP_DATA_DIR": str(data_dir)}
    start, cpu_start = time.perf_counter(), sum(os.times()[2:4])
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=code)
    seconds = time.perf_counter() - start
    with suppress(ChildProcessError):
        while True:
            os.wait()
    if done.returncode:
        sys.exit(f"{arguments[0]} ended with {done.returncode}: {done.stderr[-1000:]}")
    told = [line for line in done.stderr.splitlines() if line.startswith(("--top", "Epoch"))]
    print(f"{code.name}: {arguments[0]}, {seconds:.1f} s", *told, sep="\n  ", file=sys.stderr, flush=True)
    return np.array([seconds, sum(os.times()[2:4]) - cpu_start])


def recall(exact: Path, found: Path) -> float:
    with np.load(exact) as truth, np.load(found) as answers:
        if not np.array_equal(truth["node_ids"], answers["node_ids"]):
            sys.exit("The two commits wrote other nodes.")
        hits = (truth["predictions"][:, :, None] == answers["predictions"][:, None, :]).any(2)
        return float(hits[~np.isnan(truth["scores"])].mean())


def compare(arguments: argparse.Namespace, earlier: Path, folder: Path) -> None:
    run, data_dir, pair = folder / "run", folder / "data", folder / "pair.npz"
    data = ["--edges", arguments.edges.absolute()] if arguments.edges else ["--dataset", arguments.dataset]
    call(earlier, ["run", *data, *TRAINING.split(), "--epochs", arguments.epochs, "--out", run], data_dir)

    def timed(code: Path, out: str, flags: list[object], repeats: int) -> np.ndarray:
        command = ["predict", run, "--out", folder / out, *flags]
        return np.median([call(code, command, data_dir) for _ in range(repeats)], axis=0)

    whole, ranking = [], []
    for code, out, repeats in ((earlier, "exact.npz", 1), (REPOSITORY, "found.npz", arguments.repeats)):
        timed(code, "nodes.npz", [], 1)  # which partitions and stages the graph
        nodes = np.load(folder / "nodes.npz")["node_ids"]
        np.savez(pair, pairs=nodes[[[0, 1]]])
        whole.append(timed(code, out, ["--top", arguments.top], repeats))
        ranking.append(whole[-1] - timed(code, "one.npz", ["--pairs", pair], repeats))

    print(f"`--top {arguments.top}` on {Path(data[1]).name}, {len(nodes):,} nodes\n")
    print("| | Earlier | Now | Times faster |\n|---|---:|---:|---:|")
    for name, (before, now) in (("Whole command", whole), ("Ranking", ranking)):
        for clock, unit in enumerate(("s", "CPU s")):
            ratio = before[clock] / now[clock]
            print(f"| {name}, {unit} | {before[clock]:.1f} | {now[clock]:.1f} | {ratio:.1f} |")
    print(f"\nRecall over all nodes: {recall(folder / 'exact.npz', folder / 'found.npz'):.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="A checkout of the commit to compare with, as 4efc175.")
    parser.add_argument("--dataset", default="synthetic:arxiv@1.2", help="The default has 203,212 nodes.")
    parser.add_argument("--edges", type=Path, help="An edge list instead, whose nodes learn embeddings.")
    parser.add_argument("--epochs", type=int, default=1)
    parser.add_argument("--top", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3, help="The earlier commit ranks only once.")
    parser.add_argument("--scratch", type=Path, help="Where the files are written.")
    arguments = parser.parse_args()
    if not (arguments.earlier / "dgtp_launch").is_dir():
        parser.error(f"{arguments.earlier} is no checkout of dgtp-launch.")
    if Path(arguments.dataset).exists():
        arguments.dataset = Path(arguments.dataset).absolute()
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1)  # so that a host that ends last is counted too
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        compare(arguments, arguments.earlier.resolve(), Path(name).resolve())


if __name__ == "__main__":
    main()
