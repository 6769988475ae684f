"""A temporal iteration against a plain one, and temporal sampling against PyG's. The first needs root."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.learning.objectives.base import Examples
from dgtp_launch.learning.objectives.subjects import instances
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import TICKS
from scripts.benchmarks.harness import (
    EQUAL_CORES,
    PREDICTION_HEADERS,
    UNEVEN,
    Bench,
    hosts_with,
    middle,
    parser_for,
    prediction_cells,
    spread,
    table,
)
from tests.sampling import LocalHops

NODES, EDGES, WIDTH, EXAMPLES, STEPS = 200_000, 4_000_000, 64, 120_000, 1_000_000
BATCH, FANOUT, BATCHES = 500, [10, 10], 40


def generate(folder: Path) -> None:
    """Examples are late, so that nearly every node has a full fan-out of earlier edges."""
    random = np.random.default_rng(0)
    label = random.integers(4, size=NODES)
    nodes = pd.DataFrame(random.normal(size=(NODES, WIDTH)).astype("f")).add_prefix("feat_")
    nodes.assign(id=range(NODES)).to_parquet(folder / "nodes.parquet")
    edges = pd.DataFrame(random.integers(NODES, size=(EDGES, 2)), columns=["source", "target"])
    edges.assign(step=random.integers(STEPS, size=EDGES)).to_parquet(folder / "edges.parquet")
    ids = random.choice(NODES, EXAMPLES, replace=False)
    asked = {"id": ids, "time": random.integers(STEPS // 2, STEPS, EXAMPLES), "label": label[ids]}
    pd.DataFrame(asked).to_parquet(folder / "examples.parquet")


def sampling(folder: Path, peer_python: str | None) -> dict[str, float]:
    """Returns the edges in a batch. Both samplers run on one thread, and gather no features."""
    asked, rows, sizes = pd.read_parquet(folder / "examples.parquet"), [], {}
    for name, flags in (("plain", {"ignore": ["step", "time"]}), ("temporal", {"time": "step"})):
        options = DataOptions(dataset=str(folder), examples=folder / "examples.parquet", **flags)
        partition, stored = prepare_partition(options, 4, folder / "data")
        numbers = NodeIds.stored(partition, stored).ids(np.arange(NODES)).argsort()
        for how in ("recent", "uniform") if name == "temporal" else ("",):
            hops, edges, started = LocalHops(partition, stored, how), 0, time.process_time()
            for key in range(BATCHES):
                own = asked[key * BATCH :][:BATCH]
                seeds = instances(numbers[own["id"]], own["time"].to_numpy() * TICKS if how else None)
                layers = hops.batch(Examples(*seeds), BATCH, FANOUT, key, 0).layers
                edges += sum(len(layer.indices) for layer in layers) / BATCHES
            sizes[name], seconds = edges, (time.process_time() - started) / BATCHES
            if how and peer_python:
                script = Path(__file__).with_name("temporal_peer.py")
                command = [peer_python, script, folder, how, BATCH, BATCHES, *FANOUT]
                its_seconds, its_edges = map(float, subprocess.check_output(list(map(str, command))).split())
                cells = [
                    f"{1000 * seconds:.1f}",
                    f"{edges:,.0f}",
                    f"{1000 * its_seconds:.1f}",
                    f"{its_edges:,.0f}",
                ]
                rows.append([how, *cells, f"{its_seconds / seconds:.2f}×"])
    table("Sampling a batch", ["", "Ours, ms", "Edges", "PyG, ms", "Edges", "Speed-up"], rows)
    return sizes


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--pyg-python", help="a Python with torch_geometric and pyg-lib")
    with Bench(parser.parse_args()) as bench, tempfile.TemporaryDirectory() as name:
        generate(folder := Path(name))
        sizes = sampling(folder, bench.options.pyg_python)
        job = ["--dataset", folder, "--examples", folder / "examples.parquet", "--data-dir", folder / "data"]
        job += ["--split", "0.98,0.01,0.01", "--batch-size", BATCH, "--fanout", "10,10", "--hidden", 64]
        job += ["--epochs", 3, "--skip-test"]
        ways = {"plain": ["--ignore", "step,time"], "temporal": ["--time", "step"]}
        with hosts_with(UNEVEN, cores=EQUAL_CORES) as bed:
            runs = bench.rounds(
                "Iterations", {key: partial(bench.run, bed, *job, *own) for key, own in ways.items()}
            )
        rows = [
            [
                key,
                f"{sizes[key]:,.0f}",
                spread(own),
                f"{middle(own) / middle(runs['plain']):.2f}×",
                *prediction_cells(own),
            ]
            for key, own in runs.items()
        ]
        table("An iteration", ["", "Edges a batch", "Measured, s", "Ratio", *PREDICTION_HEADERS], rows)


if __name__ == "__main__":
    main()
