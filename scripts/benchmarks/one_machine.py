"""dgtp-launch against plain DGL, GraphBolt and PyG on one machine, with one model and global batch."""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from dgtp_launch import api
from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.files.stored import default_data_dir
from scripts.benchmarks.commands import Result
from scripts.benchmarks.harness import GRAPH, Bench, middle, parser_for, prediction_cells, spread, table

PEER_SCRIPT = Path(__file__).resolve().with_name("one_machine_peer.py")
GLOBAL_BATCH, ITERATIONS, TRIAL_ITERATIONS, OURS = 1200, 12, 4, "dgtp-launch"
# Otherwise each large tensor is mapped afresh, and idle threads spin on cores that a loader needs.
TUNED = {
    "MALLOC_TRIM_THRESHOLD_": "4000000000",
    "MALLOC_MMAP_THRESHOLD_": "4000000000",
    "OMP_WAIT_POLICY": "passive",
}


def write_graph(dataset: str, file: Path) -> None:
    """The peers get METIS's order of the nodes too, which is kind to the processor's caches."""
    partition, folder = prepare_partition(DataOptions(dataset=dataset), 4, default_data_dir())

    def joined(name: str) -> list[np.ndarray]:
        return [np.load(folder / f"part{part}/{name}.npy") for part in range(partition.parts)]

    np.savez(
        file,
        indptr=np.concatenate([[0], *map(np.diff, joined("indptr"))]).cumsum(),
        indices=np.concatenate(joined("indices"), dtype=np.int64),
        rows=np.concatenate(joined("features")),
        labels=np.load(folder / "labels.npy").astype(np.int64),
        train=np.load(folder / "train_ids.npy").astype(np.int64),
    )


def run_peer(name: str, python: str, file: Path, iterations: int, loaders: int, threads: int) -> Result:
    command = [python, "-I", PEER_SCRIPT, name, file, *map(str, (GLOBAL_BATCH, iterations, loaders, threads))]
    done = subprocess.run(command, env=os.environ | TUNED, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return {"seconds_per_iteration": float(done.stdout.split()[-1]), "loaders": loaders, "threads": threads}


def run_ours(dataset: str, workers: int, folder: str) -> Result:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        sizes = {
            "workers": workers,
            "batch_size": GLOBAL_BATCH // workers,
            "epochs": 3,
            "profile_iterations": 17,
        }
        return api.launch(dataset=dataset, **sizes, skip_test=True, out=f"{scratch}/run").model_dump()


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "peers", nargs="*", metavar="NAME=PYTHON", help="dgl, graphbolt or pyg, and its Python"
    )
    parser.add_argument("--workers", type=int, default=3, help="ours; 3 is a run's default without hosts")
    parser.set_defaults(dataset=GRAPH)
    options, cores = parser.parse_args(), len(os.sched_getaffinity(0))
    with Bench(options) as bench, tempfile.TemporaryDirectory() as folder:
        write_graph(options.dataset, file := Path(folder, "graph.npz"))
        rows = {OURS: partial(run_ours, options.dataset, options.workers, folder)}
        for peer in options.peers:
            run = partial(run_peer, *peer.split("=", 1), file)
            trials = [
                run(TRIAL_ITERATIONS, *each) for each in ((0, cores), (1, cores), (1, max(1, cores - 1)))
            ]
            for trial in trials:
                bench.keep("Trials", f"{peer}, {trial['loaders']} loaders, {trial['threads']} threads", trial)
            best = min(trials, key=lambda trial: trial["seconds_per_iteration"])
            rows[peer] = partial(run, ITERATIONS, best["loaders"], best["threads"])
        results = bench.rounds("One machine", rows)
    lines = [
        [name, spread(runs), f"{middle(runs) / middle(results[OURS]):.2f}×", prediction_cells(runs)[1]]
        for name, runs in results.items()
    ]
    table("One machine", ["", "s per iteration", "Over ours", "The prediction's error"], lines)


if __name__ == "__main__":
    main()
