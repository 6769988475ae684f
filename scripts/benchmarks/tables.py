"""The time of `dgtp-launch inspect` on generated tables, as Markdown tables.

`compare` runs it beside an earlier commit's on the same files: CSV and Parquet, whose nodes are shuffled and
whose ids have gaps, so that they have to be sorted and every edge looked up; and any other data sets given.
`capped`, which needs root, reads folders of Parquet parts in a cgroup, at a tenth of their size and whole.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.files.units import format_size, parse_size
from scripts.benchmarks.cgroups import MemoryCgroup, memory_cgroup

REPOSITORY = Path(__file__).parents[2]
WRITERS = {"csv": pyarrow.csv.write_csv, "parquet": pyarrow.parquet.write_table}
CLASSES = 47
SAME = ("nodes", "edges", "feature_width", "classes", "splits")


def tables(
    nodes: int, edges: int, features: int, parts: int, as_text: bool
) -> Iterator[tuple[str, int, pa.Table]]:
    random = np.random.default_rng(0)

    def ids(numbers: np.ndarray) -> pa.Array:
        return pa.array(np.char.add("user-", numbers.astype(str)) if as_text else 3 * numbers + 1)

    for part, rows in enumerate(np.array_split(random.permutation(nodes), parts)):
        columns = {"id": ids(rows), "label": random.integers(CLASSES, size=len(rows))}
        columns["split"] = np.array(SPLITS)[random.integers(3, size=len(rows))]
        values = random.standard_normal((features, len(rows)), dtype=np.float32)
        columns |= {f"feat_{n}": each for n, each in enumerate(values.round(4) if parts == 1 else values)}
        yield "nodes", part, pa.table(columns)
        ends = random.integers(nodes, size=(2, edges // parts))
        yield "edges", part, pa.table({"source": ids(ends[0]), "target": ids(ends[1])})


def inspect(code: Path, flags: list[object], scratch: Path, cgroup: MemoryCgroup | None = None) -> dict:
    """In a fresh process, from its start to its end."""
    command = [
        sys.executable,
        "-m",
        "dgtp_launch",
        "inspect",
        "--json",
        "--data-dir",
        scratch / "data",
        *flags,
    ]

    start, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(code)}
    cpu_start = sum(os.times()[2:4])
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        env=environment,
        cwd=code,
        preexec_fn=cgroup and cgroup.enter,
    )
    if done.returncode:
        sys.exit(f"inspect ended with {done.returncode}: {done.stderr.decode()[-500:]}")
    times = {"wall": time.perf_counter() - start, "cpu": sum(os.times()[2:4]) - cpu_start}
    return times | json.loads(done.stdout)


def compare(arguments: argparse.Namespace, scale: float, folder: Path) -> None:
    (earlier := folder / "earlier").mkdir()
    archive = subprocess.run(
        ["git", "archive", arguments.commit], cwd=REPOSITORY, check=True, capture_output=True
    )
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=earlier, check=True)
    for name, _, table in tables(round(2.4e6 * scale), round(60e6 * scale), 100, 1, False):
        for ending, save in WRITERS.items():
            save(table, folder / f"{name}.{ending}")
    del table
    os.sync()
    cases = {end: ["--nodes", folder / f"nodes.{end}", "--edges", folder / f"edges.{end}"] for end in WRITERS}
    cases |= {path.name: ["--dataset", path.absolute()] for path in arguments.datasets}
    print(f"| Data | Directed edges | {arguments.commit} | Now | Ratio |\n|---|---:|---:|---:|---:|")
    for name, flags in cases.items():
        pairs = [
            [inspect(code, flags, folder) for code in (earlier, REPOSITORY)] for _ in range(arguments.repeats)
        ]
        if any(pairs[0][0][key] != pairs[0][1][key] for key in SAME):
            sys.exit(f"The two commits read {name} differently.")
        before, now = (statistics.median(pair[side][arguments.clock] for pair in pairs) for side in (0, 1))
        print(
            f"| {name} | {pairs[0][0]['edges']:,} | {before:.2f} s | {now:.2f} s | {now / before:.2f} |",
            flush=True,
        )


def capped(arguments: argparse.Namespace, scale: float, folder: Path) -> None:
    print("| Nodes | Edge rows | Size | Time | Against the tenth |\n|---:|---:|---:|---:|---:|")
    seconds = []
    for share in (0.1, 1):
        nodes, edges = round(5e6 * share * scale), round(80e6 * share * scale)
        for name, part, table in tables(nodes, edges, 128, round(20 * share), arguments.text_ids):
            (parts := folder / str(share) / name).mkdir(parents=True, exist_ok=True)
            pyarrow.parquet.write_table(table, parts / f"part-{part:05}.snappy.parquet")
        files, times = list((folder / str(share)).rglob("*.parquet")), []
        os.sync()
        for _ in range(arguments.repeats):
            for file in files:  # so that the pages which it reads count against its own cgroup
                with file.open("rb") as opened:
                    os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            with memory_cgroup(parse_size(arguments.memory)) as cgroup:
                times.append(
                    inspect(REPOSITORY, ["--dataset", folder / str(share)], folder, cgroup)[arguments.clock]
                )
        seconds.append(statistics.median(times))
        size = format_size(sum(file.stat().st_size for file in files))
        print(
            f"| {nodes:,} | {edges:,} | {size} | {seconds[-1]:.1f} s | {seconds[-1] / seconds[0]:.1f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", nargs="?", choices=["compare", "capped"], default="compare")
    parser.add_argument("--scales", type=float, nargs="+", default=[1], help="1 needs 12 GB of disk.")
    parser.add_argument("--commit", default="4efc175", help="What to compare with.")
    parser.add_argument("--datasets", type=Path, nargs="+", default=[], help="More to compare on.")
    parser.add_argument("--memory", default="1GiB", help="The cgroup's limit.")
    parser.add_argument("--text-ids", action="store_true", help="For capped: ids such as user-17.")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scratch", type=Path, help="Where the files are written.")
    arguments = parser.parse_args()
    for scale in arguments.scales:
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
            (compare if arguments.mode == "compare" else capped)(arguments, scale, Path(name))


if __name__ == "__main__":
    main()
