"""Generated graphs that are larger than the launcher's cgroup, from files to a model. Needs root.

`tables` trains on folders of Parquet parts over SSH, and predicts every node. `papers` prepares a graph in
the shape of ogbn-papers100M at several scales, and trains 100 iterations at the largest. `dgl` gives the same
graphs to DGL's `partition_graph` in a cgroup of the same size, doubling the scale until it is killed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet

from dgtp_launch.spec.files.units import format_size, parse_size
from scripts.benchmarks.cgroups import memory_cgroup
from scripts.benchmarks.commands import log
from scripts.benchmarks.harness import UNLIMITED, hosts_with, table
from scripts.benchmarks.tables import tables
from tests.running import records, summary_of
from tests.testbed import Testbed

PAPERS = "synthetic:papers@{scale:g},features=8,dtype=float16"
LAUNCHER = [sys.executable, "-m", "dgtp_launch"]
COSTS = ["Time", "Peak memory", "Peak disk"]


@dataclass(frozen=True)
class Cost:
    status: int
    seconds: float
    memory_bytes: int
    disk_bytes: int
    """What the whole disk lost at most, so with temporary files, and with the hosts' copies."""

    @property
    def cells(self) -> list[str]:
        return [f"{self.seconds:.0f} s", format_size(self.memory_bytes), format_size(self.disk_bytes)]


def capped(command: Sequence[object], limit_bytes: int, folder: Path, may_fail: bool = False) -> Cost:
    log(" ".join(map(str, command)))
    started, free = time.monotonic(), shutil.disk_usage(folder).free
    least_free, environment = free, os.environ | {"DGTP_DATA_DIR": str(folder / "data")}
    with memory_cgroup(limit_bytes) as cgroup:
        process = subprocess.Popen(
            list(map(str, command)), stdout=sys.stderr, env=environment, preexec_fn=cgroup.enter
        )
        try:
            while process.poll() is None:
                cgroup.sample()
                least_free = min(least_free, shutil.disk_usage(folder).free)
                time.sleep(0.05)
        finally:
            process.terminate()
            process.wait()
    cost = Cost(process.returncode, time.monotonic() - started, cgroup.peak_bytes, free - least_free)
    log(f"It ended with {cost.status}: {', '.join(cost.cells)}")
    if cost.status and not may_fail:
        sys.exit(1)
    return cost


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def on(bed: Testbed, host_memory: str) -> list[object]:
    hosts = bed.hosts_file.with_name("capped-hosts.txt")
    hosts.write_text(
        "".join(f"{line} mem={host_memory}\n" for line in bed.hosts_file.read_text().splitlines())
    )
    return ["--hosts", hosts, "--ssh-config", bed.ssh_config]


def forget_pages(folder: Path) -> None:
    """So that the pages which a command reads count against its own cgroup."""
    os.sync()
    for file in folder.rglob("*.parquet"):
        with file.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def from_tables(options: argparse.Namespace, folder: Path) -> None:
    limit, scale = parse_size(options.memory or "1GiB"), max(options.scales or [1])
    nodes, edges, given = round(5e6 * scale), round(80e6 * scale), folder / "tables"
    for name, part, rows in tables(nodes, edges, 128, 20, as_text=False):
        (given / name).mkdir(parents=True, exist_ok=True)
        pyarrow.parquet.write_table(rows, given / name / f"part-{part:05}.snappy.parquet")
    del rows
    forget_pages(given)
    run, out = folder / "run", folder / "predictions.parquet"
    data = ["--dataset", given, "--split", "0.02,0.002,0.002", "--ignore", "split"]
    model = ["--fanout", "5,10,15", "--hidden", 256, "--batch-size", 300, "--epochs", 1]
    costs = {
        "partition": capped([*LAUNCHER, "partition", *data, "--parts", 4, "--no-dgl-copy"], limit, folder)
    }
    with hosts_with(UNLIMITED, folder / "hosts") as bed:
        costs["run"] = capped([*LAUNCHER, *data, *model, *on(bed, "3GB"), "--out", run], limit, folder)
        costs["predict"] = capped([*LAUNCHER, "predict", run, "--out", out], limit, folder)
    if (written := pyarrow.parquet.read_metadata(out).num_rows) != nodes:
        sys.exit(f"predict wrote {written:,} rows for {nodes:,} nodes.")
    input_bytes, kept_bytes = size_of(given), size_of(folder / "data")
    title = (
        f"{nodes:,} nodes and {edges:,} edges in {format_size(input_bytes)} of tables, from a launcher of "
        f"{format_size(limit)}. Its data folder ends at {kept_bytes / input_bytes:.2f} times the input."
    )
    table(title, ["Command", *COSTS], [[name, *cost.cells] for name, cost in costs.items()])


def papers(options: argparse.Namespace, folder: Path) -> None:
    limit, rows = parse_size(options.memory or "8GiB"), []
    for scale in sorted(options.scales or [0.01, 0.1, 1]):
        shutil.rmtree(folder / "data", ignore_errors=True)
        data = ["--dataset", PAPERS.format(scale=scale), "--parts", 4, "--partitioner", "streaming"]
        cost = capped([*LAUNCHER, "partition", *data, "--no-dgl-copy"], limit, folder)
        rows.append([f"{scale:g}", *cost.cells, format_size(size_of(folder / "data"))])
    table(f"Preparing within {format_size(limit)}", ["Scale", *COSTS, "Partition"], rows)
    job = ["--batch-size", 300, "--profile-iterations", 100, "--cache", "off", "--out", folder / "run"]
    with hosts_with(UNLIMITED, folder / "hosts") as bed:
        cost = capped([*LAUNCHER, "profile", *data, *job, *on(bed, "8GB")], limit, folder)
    steps, pace = records(folder / "run", "iteration"), summary_of(folder / "run")["seconds_per_iteration"]
    row = [f"{scale:g}", len(steps), f"{pace:.2f} s", f"{steps[0]['loss']:.2f} to {steps[-1]['loss']:.2f}"]
    table("Training on four hosts", ["Scale", "Iterations", "Each", "Loss", *COSTS], [row + cost.cells])


def with_dgl(options: argparse.Namespace, folder: Path) -> None:
    limit, scale, rows = parse_size(options.memory or "8GiB"), min(options.scales or [0.01]), []
    while True:
        command = [sys.executable, "-m", "scripts.benchmarks.dgl_partition"]
        dataset, graph, out = PAPERS.format(scale=scale), folder / "graph.npz", folder / "parts"
        subprocess.run([*command, "generate", dataset, graph], check=True)
        cost = capped([*command, "partition", graph, out], limit, folder, may_fail=True)
        rows.append(
            [f"{scale:g}", *cost.cells, f"exit {cost.status}" if cost.status else format_size(size_of(out))]
        )
        shutil.rmtree(out, ignore_errors=True)
        if cost.status:
            return table(f"DGL within {format_size(limit)}", ["Scale", *COSTS, "Partition"], rows)
        scale *= 2


def main() -> None:
    modes = {"tables": from_tables, "papers": papers, "dgl": with_dgl}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=modes)
    parser.add_argument(
        "--scales", type=float, nargs="+", help="At 1, tables needs 25 GB of disk, papers 60."
    )
    parser.add_argument("--memory", help="The cgroup's limit. Default: 1GiB for tables, else 8GiB.")
    parser.add_argument("--scratch", type=Path, help="Where the files are written, and removed at the end.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        Path(name).chmod(0o755)
        modes[options.mode](options, Path(name))


if __name__ == "__main__":
    main()
