"""Time and peak memory of partitioning a generated graph at several scales, as a Markdown table."""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError, LaunchError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.progress import Bar, Progress

STEPS = ("Generating", "Partitioning", "Writing")
COLUMNS = ("Scale", "Nodes", "Directed edges", "Generate", "Cut", "Write", "Total", "Peak memory", "Disk")


class Stopwatch(Progress):
    """Adds up the steps by the first word of their labels."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def bar(self, label: str, total: float | None = None) -> Iterator[Bar]:
        start, step = time.perf_counter(), label.split()[0]
        yield Bar()
        self.seconds[step] = self.seconds.get(step, 0) + time.perf_counter() - start


def measure(shape: str, scale: float, parts: int, data_dir: Path) -> list[str]:
    stopwatch, start = Stopwatch(), time.perf_counter()
    partition, folder = prepare_partition(
        DataOptions(dataset=f"synthetic:{shape}@{scale}"), parts, data_dir, progress=stopwatch
    )
    total = time.perf_counter() - start
    if not stopwatch.seconds:
        raise InputError(f"{folder} is cached, so there is nothing to measure. Choose an empty --data-dir.")
    # This is the largest child so far, which is the latest one because the scales ascend.
    peak_bytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    times = [f"{seconds:.1f} s" for seconds in (*(stopwatch.seconds[step] for step in STEPS), total)]
    disk_bytes = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    counts = [f"{scale:g}", f"{partition.nodes:,}", f"{partition.edges:,}"]
    return [*counts, *times, format_size(peak_bytes), format_size(disk_bytes)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scales", type=float, nargs="*", default=[0.1, 0.3, 1])
    parser.add_argument("--shape", default="products", help="the data set to imitate")
    parser.add_argument("--parts", type=int, default=4)
    parser.add_argument("--data-dir", type=Path, help="keep the partitions here; by default they are removed")
    options = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n{'|---:' * len(COLUMNS)}|", flush=True)
    for scale in sorted(set(options.scales)):
        with tempfile.TemporaryDirectory() as scratch:
            row = measure(options.shape, scale, options.parts, options.data_dir or Path(scratch))
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    try:
        main()
    except LaunchError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
