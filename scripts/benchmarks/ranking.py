"""CPU time and peak memory of choosing the rows for every host's cache, on generated graphs.

16 hosts have a part, a worker and a cache of 1% of the nodes each. A node has 8 neighbours, a fifth of them
in any part, and 1% of the nodes are for training. Each ranking runs in a fresh process.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from dgtp_launch.run.placement.cache_planner import CachePlanner
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.shape import JobShape
from scripts.benchmarks.commands import Result
from scripts.benchmarks.harness import Bench, middle, spread, table
from tests.partitions import outline

HOSTS, DEGREE, OUTSIDE_SHARE, NODES_PER_SEED = 16, 8, 0.2, 100


def boundaries_of(nodes: int) -> list[int]:
    return [nodes * part // HOSTS for part in range(HOSTS + 1)]


def write_graph(folder: Path, nodes: int) -> None:
    random = np.random.default_rng(0)
    for part, (first, end) in enumerate(pairwise(boundaries_of(nodes))):
        indices = random.integers(first, end, (end - first) * DEGREE, np.int32)
        outside = indices[:: round(1 / OUTSIDE_SHARE)]
        outside[:] = random.integers(0, nodes, len(outside), np.int32)
        (folder / f"part{part}").mkdir(parents=True)
        np.save(folder / f"part{part}/indices.npy", indices)
        np.save(folder / f"part{part}/indptr.npy", np.arange(0, len(indices) + 1, DEGREE))


def rank(folder: Path, nodes: int) -> Result:
    """What a run asks of the planner: the traffic that remains, for the plan, and then each host's rows."""
    shape = JobShape(HOSTS, HOSTS, 2, 1)
    setup: Any = SimpleNamespace(
        job=Job(),
        shape=shape,
        hosts=[SimpleNamespace(in_bytes_per_second=1e9, out_bytes_per_second=1e9)] * HOSTS,
        store_hosts=list(range(HOSTS)),
        partition=outline(boundaries_of(nodes), widths=[100]),
        objective=SimpleNamespace(training_nodes=lambda: np.arange(0, nodes, NODES_PER_SEED)),
        data=SimpleNamespace(
            folder=folder, array=lambda name: np.asarray(np.load(folder / f"{name}.npy", mmap_mode="r"))
        ),
    )
    placement = {sampler.name: shape.worker_of(sampler).number for sampler in shape.tasks("sampler")}
    started, cpu_started, planner = time.perf_counter(), time.process_time(), CachePlanner(setup)
    cache_bytes = [nodes // 100 * planner.row_bytes] * HOSTS
    planner.remaining(placement, cache_bytes)
    admitted = planner.admitted_bits(placement, cache_bytes)
    result = {"seconds_total": time.perf_counter() - started, "cpu": time.process_time() - cpu_started}
    assert np.unpackbits(np.frombuffer(admitted[-1], np.uint8)).sum() == nodes // 100
    peak_kib = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return result | {"peak_mib": peak_kib / 1024}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[4_000_000, 40_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--json", type=Path, metavar="FILE", help="default: in the data folder")
    options = parser.parse_args()
    with Bench(options) as bench, tempfile.TemporaryDirectory() as scratch:
        for nodes in options.nodes:
            write_graph(Path(scratch, str(nodes)), nodes)
        for nodes in options.nodes * options.repeats:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                bench.keep(
                    "Ranking", f"{nodes:,}", fresh.submit(rank, Path(scratch, str(nodes)), nodes).result()
                )
        least, rows = middle(bench.results["Ranking"][f"{options.nodes[0]:,}"], "cpu"), []
        for name, runs in bench.results["Ranking"].items():
            times = [spread(runs, "seconds_total", 1), spread(runs, "cpu", 1)]
            rows.append(
                [name, *times, f"{middle(runs, 'cpu') / least:.1f}×", f"{middle(runs, 'peak_mib'):.0f}"]
            )
        table("Ranking rows for 16 caches", ["Nodes", "Seconds", "CPU s", "CPU ratio", "Peak MiB"], rows)


if __name__ == "__main__":
    main()
