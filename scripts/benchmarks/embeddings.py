"""The memory that learned embeddings take, as Markdown tables. Both modes need root.

`million` trains a generated graph without features on three hosts, from a launcher in a cgroup. A second run
loses a host, is killed while it writes a checkpoint, and is resumed. Its losses must be the first run's.
`genes` runs that graph on this machine with an earlier release, and then with today's code in a cgroup of a
third of what the release took.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet

from dgtp_launch.spec.files.units import format_size, parse_size
from scripts.benchmarks.cgroups import MemoryCgroup, memory_cgroup
from scripts.benchmarks.commands import log
from scripts.benchmarks.harness import table
from scripts.benchmarks.tables import REPOSITORY
from tests.running import on, records, summary_of
from tests.testbed import testbed

CLASSES, EDGES_PER_NODE, WIDTH = 8, 2, 128
POLL_SECONDS = 0.2


class Used(NamedTuple):
    """The peaks are sampled, and are sums over the command's processes."""

    seconds: float
    proportional_bytes: int
    """With mapped files and shared memory."""
    anonymous_bytes: int

    def cells(self) -> list[str]:
        return [
            format_size(self.proportional_bytes),
            format_size(self.anonymous_bytes),
            f"{self.seconds:.0f} s",
        ]


HEADERS = ["Peak, with mapped files", "Peak, anonymous", "Time"]


def memory_of(root: psutil.Process) -> np.ndarray:
    total = np.zeros(2, np.int64)
    for process in [root, *root.children(recursive=True)]:
        with suppress(OSError, KeyError):  # it has ended
            lines = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()[1:]
            sizes = {line.split()[0]: 1024 * int(line.split()[1]) for line in lines}
            total += sizes["Pss:"], sizes["Pss_Anon:"]
    return total


def measure(
    words: Sequence[object],
    folder: Path,
    cgroup: MemoryCgroup | None,
    code: Path = REPOSITORY,
    must_die: Callable[[], bool] | None = None,
) -> Used:
    """Runs dgtp-launch to its end, or kills it once `must_die` says so. Any other ending is a failure."""
    log(" ".join(command := [*map(str, [sys.executable, "-m", "dgtp_launch", *words])]))
    started, peaks, is_killed = time.monotonic(), np.zeros(2, np.int64), False
    # Not from this checkout's folder, whose code would come before the release's.
    where = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(code)}}
    process = psutil.Popen(
        command, **where, stdin=subprocess.DEVNULL, stdout=sys.stderr, preexec_fn=cgroup and cgroup.enter
    )
    try:
        while not is_killed and process.poll() is None:
            peaks = np.maximum(peaks, memory_of(process))
            is_killed = bool(must_die and must_die())
            time.sleep(0 if is_killed else POLL_SECONDS)
    finally:
        with suppress(psutil.NoSuchProcess):
            for each in [process, *process.children(recursive=True)]:
                each.kill()
        status = process.wait()
        while cgroup and (cgroup.folder / "cgroup.procs").read_text():
            time.sleep(POLL_SECONDS)
    if not is_killed and (status or must_die):
        sys.exit(f"It ended with {status}" + (", before it could be killed." if must_die else "."))
    return Used(time.monotonic() - started, *peaks.tolist())


def write_graph(folder: Path, nodes: int) -> None:
    """Most edges join nodes of one class, so that the rows have something to learn."""
    random = np.random.default_rng(0)
    sources = np.repeat(np.arange(nodes), EDGES_PER_NODE)
    steps = CLASSES * random.integers(1, nodes // CLASSES, len(sources)) + (random.random(len(sources)) < 0.1)
    splits = random.choice(["train", "valid", "test", None], nodes, p=[0.2, 0.01, 0.01, 0.78])
    folder.mkdir()
    columns = {"id": np.arange(nodes), "label": np.arange(nodes) % CLASSES, "split": splits}
    pyarrow.parquet.write_table(pa.table(columns), folder / "nodes.parquet")
    ends = {"source": sources, "target": (sources + steps) % nodes}
    pyarrow.parquet.write_table(pa.table(ends), folder / "edges.parquet")


class Faults:
    """Cuts a host off once there is a checkpoint, and then waits for the next one to be half written."""

    def __init__(self, out: Path, cut_off: Callable[[], None]) -> None:
        self._out, self._cut_off = out, cut_off
        self._is_cut = False
        self._shards: set[Path] | None = None

    def __call__(self) -> bool:
        checkpoints = self._out / "checkpoints"
        if not self._is_cut and any(checkpoints.glob("*.npz")):
            self._is_cut = True
            self._cut_off()
        if not self._is_cut or not records(self._out, "move"):
            return False
        shards = set(checkpoints.glob("rows/*"))
        self._shards = self._shards or shards
        return bool(shards - self._shards)


def million(options: argparse.Namespace, folder: Path) -> None:
    write_graph(folder / "graph", options.rows)
    calm, troubled, rows = folder / "calm", folder / "troubled", {}
    job = ["--dataset", "graph", "--data-dir", "data", "--hidden", WIDTH, "--fanout", "5,5", "--epochs", 2]
    job += ["--batch-size", options.rows // 1000, "--profile-iterations", 10, "--search-seconds", 10]
    with testbed(folder / "hosts", ["unlimited"] * 3) as bed, memory_cgroup(options.memory) as cgroup:
        rows["Undisturbed"] = measure([*job, *on(bed), "--out", calm], folder, cgroup)
        faults = Faults(troubled, lambda: bed.set_link(2, up=False))
        rows["Loses a host, and is killed in a checkpoint"] = measure(
            [*job, *on(bed), "--out", troubled], folder, cgroup, must_die=faults
        )
        bed.set_link(2, up=True)
        rows["Resumed"] = measure(["--resume", troubled], folder, cgroup)
        rows["predict"] = measure(["predict", troubled, "--out", "all.npz"], folder, cgroup)
    expected, found = (np.array([each["loss"] for each in records(o, "iteration")]) for o in (calm, troubled))
    title = f"{options.rows:,} generated rows of {WIDTH}, from a launcher of {format_size(options.memory)}"
    table(title, ["The launcher", *HEADERS], [[name, *used.cells()] for name, used in rows.items()])
    gap = np.abs(found / expected - 1).max()
    disk_bytes = sum(path.stat().st_size for path in troubled.glob("checkpoints/**/*.npz"))
    print(
        f"\nThe {len(found)} losses differ by at most {gap:.1e}. Checkpoints take {format_size(disk_bytes)}."
    )
    if np.load(troubled / "embeddings.npz")["embeddings"].shape != (options.rows, WIDTH) or not gap < 1e-3:
        sys.exit("The resumed run did not learn what the undisturbed one did.")


def genes(options: argparse.Namespace, folder: Path) -> None:
    if not options.release:
        sys.exit("genes needs --release.")
    job = ["--dataset", options.graph.resolve(), "--label", "gene_type", "--epochs", options.epochs]
    before = measure(
        [*job, "--data-dir", "data-before", "--out", "before"], folder, None, options.release.resolve()
    )
    log(f"The release: {', '.join(before.cells())}")
    with memory_cgroup(before.proportional_bytes // 3) as cgroup:
        now = measure([*job, "--data-dir", "data-now", "--out", "now"], folder, cgroup)
    rows = [
        [name, *used.cells(), f"{summary_of(folder / out)['test_score']:.3f}"]
        for name, used, out in (("The release", before, "before"), ("Now, capped at a third", now, "now"))
    ]
    table(f"genes, {options.epochs} epochs, all processes together", ["", *HEADERS, "Test accuracy"], rows)
    print(f"\nNow against the release: {now.proportional_bytes / before.proportional_bytes:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("mode", choices=["million", "genes"])
    option("--rows", type=int, default=1_000_000, help="For million. A million need 15 GB of disk.")
    option("--memory", type=parse_size, default="1GiB", help="For million: the launcher's cgroup.")
    option("--release", type=Path, help="For genes: a checkout of 4efc175.")
    option("--graph", type=Path, default=REPOSITORY.parent / "shared/graphs/genes", help="For genes.")
    option("--epochs", type=int, default=3, help="For genes.")
    option("--scratch", type=Path, help="Where the files are written.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        (million if options.mode == "million" else genes)(options, Path(name).resolve())


if __name__ == "__main__":
    main()
