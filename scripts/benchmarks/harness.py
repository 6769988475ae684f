"""What the benchmarks of real runs share: options, a testbed, results that are kept, and Markdown tables."""

import argparse
import json
import os
import shlex
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

from dgtp_launch.spec.files.stored import default_data_dir
from scripts.benchmarks.commands import Result, log, run_ours, where
from tests.testbed import Testbed, testbed

GRAPH = "synthetic:products@0.1"
UNLIMITED = "unlimited,unlimited,unlimited,unlimited"
UNEVEN = "500mbit,500mbit,100mbit,100mbit"
EQUAL_CORES, UNEQUAL_CORES = (0.45, 0.45, 0.45, 0.45), (0.8, 0.5, 0.25, 0.25)
LOSSY = ["--wire-dtype", "int8", "--precision", "bfloat16"]
PREDICTION_HEADERS = ["Predicted, s", "Error", "Placement", "Named bottleneck"]

Runs = dict[str, list[Result]]
"""Each row's repeats."""


def graph_path(text: str) -> str:
    return str(Path(text).absolute()) if Path(text).exists() else text


def public_graph(name: str) -> str:
    """The tests' copy of a public graph, or else the name under which it is downloaded."""
    folder = Path(__file__).parents[2] / os.environ.get("DGTP_TEST_GRAPHS", "../shared/graphs")
    return str(file.resolve()) if (file := folder / f"{name}.npz").exists() else name


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    option = parser.add_argument
    option("--repeats", type=int, default=3, help="rounds, of which the tables show the median")
    option("--dataset", type=graph_path, help="another graph, to try the benchmark itself")
    option("--also", type=shlex.split, default=[], metavar="FLAGS", help="for our runs: --also='--sums off'")
    option("--json", type=Path, metavar="FILE", help="every measurement; default: in the data folder")
    return parser


@contextmanager
def hosts_with(links: str, folder: Path | None = None, **settings: Any) -> Iterator[Testbed]:
    """By default always in the same folder, so that a partition is staged once."""
    with testbed(folder or default_data_dir() / "benchmark-hosts", links, **settings) as bed:
        yield bed


def _stop(*_: object) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the clean-up short
    raise KeyboardInterrupt


class Bench:
    """One invocation of a benchmark. Each result is printed and saved as soon as it is there."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.results: dict[str, Runs] = {}
        self._failures: list[str] = []
        name = f"{Path(sys.argv[0]).stem}-{time.strftime('%Y%m%d-%H%M%S')}.json"
        self._file = options.json or default_data_dir() / "benchmarks" / name

    def __enter__(self) -> "Bench":
        if self.options.repeats < 1:
            sys.exit("--repeats must be 1 or more.")
        self._file.parent.mkdir(parents=True, exist_ok=True)
        log(f"Results go to {self._file}.")
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, _stop)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            sys.exit(f"Stopped. The results so far are in {self._file}.")
        if kind is None and self._failures:
            sys.exit(f"Failed: {'; '.join(self._failures)}")

    def run(self, bed: Testbed, *flags: object, **how: Any) -> Result:
        return run_ours(bed, *flags, *self.options.also, **how)

    def keep(self, title: str, row: str, result: Result) -> None:
        self.results.setdefault(title, {}).setdefault(row, []).append(result)
        self._file.write_text(json.dumps(self.results))
        log(f"{row}: {_outcome(result)}")

    def measure(self, title: str, row: str, take: Callable[[], Result]) -> None:
        """A run that fails is reported, and the other rows go on."""
        try:
            self.keep(title, row, take())
        except RuntimeError as error:
            self._failures.append(row)
            log(f"{row} FAILED. {error}")

    def rounds(self, title: str, rows: Mapping[str, Callable[[], Result]]) -> Runs:
        """The rows take turns, so that a change in the machine's speed meets them all."""
        for _ in range(self.options.repeats):
            for row, take in rows.items():
                self.measure(title, row, take)
        return self.results.get(title, {})


def _outcome(result: Result) -> str:
    words = [
        f"{key} {result[key]:.3f}"
        for key in ("seconds_per_iteration", "seconds_testing", "test_accuracy", "seconds_total", "stolen")
        if result.get(key) is not None
    ]
    return " | ".join([", ".join(words), *(prediction_cells([result]) if "placement" in result else [])])


def middle(runs: Sequence[Result], key: str = "seconds_per_iteration") -> float:
    return median(run[key] for run in runs)


def typical(runs: Sequence[Result]) -> Result:
    """The run with the median pace, or the slower of two."""
    return sorted(runs, key=lambda run: run["seconds_per_iteration"] or 0)[len(runs) // 2]


def spread(runs: Sequence[Result], key: str = "seconds_per_iteration", digits: int = 3) -> str:
    """The median, and after it each repeat."""
    each = ", ".join(f"{run[key]:.{digits}f}" for run in runs)
    return f"{middle(runs, key):.{digits}f} ({each})" if runs[1:] else each


def prediction_cells(runs: Sequence[Result]) -> list[str]:
    """Each run is compared with its own prediction."""
    key, shown = "predicted_seconds_per_iteration", typical(runs)
    predicted = [run for run in runs if run.get(key) and run["seconds_per_iteration"]]
    errors = ", ".join(f"{run[key] / run['seconds_per_iteration'] - 1:+.0%}" for run in predicted)
    return [
        f"{middle(predicted, key):.3f}" if predicted else "",
        errors,
        where(shown) if "placement" in shown else "",
        shown.get("bottleneck") or "",
    ]


def table(title: str, headers: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [headers, ["---"] * len(headers), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)
