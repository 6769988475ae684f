"""Time and peak memory of reading a generated graph from CSV and Parquet, as a Markdown table.

The yardstick is pyarrow's bare read of the same two files, plus our read of the same graph from an .npz file.
Each read runs in a fresh process, after its imports, with the files in the page cache. The nodes are
shuffled and their ids have gaps, so that the tables have to be sorted and every edge looked up.
"""

import argparse
import hashlib
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from dgtp_launch.data.readers import npz
from dgtp_launch.data.readers.tables import graph as tables
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions
from dgtp_launch.spec.files.units import format_size

NODES, EDGES, FEATURES, CLASSES = 2_400_000, 60_000_000, 100, 47
READERS = {"csv": pyarrow.csv.read_csv, "parquet": pyarrow.parquet.read_table}
WRITERS = {"csv": pyarrow.csv.write_csv, "parquet": pyarrow.parquet.write_table}
COLUMNS = ("Nodes", "Edges", "Format", "Size", "Bare read", ".npz", "Tables", "Ratio", "Peak memory")


def write(folder: Path, scale: float) -> None:
    random, nodes = np.random.default_rng(0), round(NODES * scale)
    ids, rows = 3 * np.arange(nodes) + 1, random.permutation(nodes)
    edges = random.integers(nodes, size=(round(EDGES * scale), 2))
    features = random.standard_normal((FEATURES, nodes), dtype=np.float32).round(4)
    labels, places = random.integers(CLASSES, size=nodes), random.integers(3, size=nodes)
    masks = {split: places == place for place, split in enumerate(SPLITS)}
    np.savez(folder / "graph.npz", edges=edges, feat=features.T.copy(), label=labels, node_id=ids, **masks)
    columns = {"id": ids, "label": labels, "split": np.array(SPLITS)[places]}
    columns |= {f"feat_{place}": column for place, column in enumerate(features)}
    both = {
        "nodes": pa.table({name: column[rows] for name, column in columns.items()}),
        "edges": pa.table({"source": ids[edges[:, 0]], "target": ids[edges[:, 1]]}),
    }
    for ending, save in WRITERS.items():
        for name, table in both.items():
            save(table, folder / f"{name}.{ending}")


def read_once(folder: Path, how: str, ending: str) -> dict[str, object]:
    nodes, edges = (folder / f"{name}.{ending}" for name in ("nodes", "edges"))
    pa.array([0]).to_numpy()  # pyarrow imports pandas, where that is installed, on its first use.
    start, cpu_start, graph = time.perf_counter(), time.process_time(), None
    if how == "bare":
        for file in (nodes, edges):
            READERS[ending](file)
    elif how == "npz":
        graph = npz.read(folder / "graph.npz", DataOptions())
    else:
        graph = tables.read(nodes, DataOptions(nodes=nodes, edges=edges))
    times = {"wall": time.perf_counter() - start, "cpu": time.process_time() - cpu_start}
    # Unlike getrusage's figure, this one is not inherited from the parent.
    peak_kib = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    digest = hashlib.sha256()
    for array in (graph.indptr, graph.indices, graph.features, graph.labels) if graph else ():
        digest.update(array.data)
    return {**times, "peak_bytes": 1024 * peak_kib, "digest": digest.hexdigest()}


def measure(folder: Path, how: str, ending: str = "") -> dict:
    command = [sys.executable, __file__, "--read", str(folder), how, ending]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scales", type=float, nargs="+", default=[0.1, 1], help="1 needs 7 GB of disk.")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    parser.add_argument("--scratch", type=Path, help="Where the files are written.")
    parser.add_argument("--read", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        print(json.dumps(read_once(Path(arguments.read[0]), *arguments.read[1:])))
        return
    print(f"| {' | '.join(COLUMNS)} |\n|{'---:|' * len(COLUMNS)}")
    for scale in arguments.scales:
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
            write(folder := Path(name), scale)
            pa.default_memory_pool().release_unused()
            arrays = measure(folder, "npz")
            for ending in READERS:
                bare, ours = measure(folder, "bare", ending), measure(folder, "tables", ending)
                if ours["digest"] != arrays["digest"]:
                    sys.exit(f"The {ending} tables and the .npz file gave different graphs.")
                seconds = [result[arguments.clock] for result in (bare, arrays, ours)]
                size = sum(file.stat().st_size for file in folder.glob(f"*.{ending}"))
                cells = [f"{round(NODES * scale):,}", f"{round(EDGES * scale):,}", ending, format_size(size)]
                cells += [f"{value:.1f} s" for value in seconds]
                cells += [f"{seconds[2] / sum(seconds[:2]):.2f}", format_size(ours["peak_bytes"])]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
