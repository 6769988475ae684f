"""dgtp-launch against stock DistDGL on the same partition, hosts, model and global batch. Needs root."""

import argparse
import itertools
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dgtp_launch.spec.data.partition import Partition
from scripts.benchmarks.commands import Result, run_ours
from scripts.benchmarks.harness import (
    EQUAL_CORES,
    GRAPH,
    LOSSY,
    PREDICTION_HEADERS,
    UNEQUAL_CORES,
    UNEVEN,
    Bench,
    Runs,
    hosts_with,
    middle,
    parser_for,
    prediction_cells,
    spread,
    table,
    typical,
)
from scripts.benchmarks.peer_runs import PEER, run_peer, shared_partition
from tests.testbed import Testbed

TRIAL_ITERATIONS, TRIALS = 8, "Trials"
PEER_MODEL = f"{Path(__file__).resolve().with_name('distdgl_model.py')}:GraphSage"
# An epoch has 17 iterations, and the first 4 after the profile are not measured, so whole epochs are.
CACHED = ["--epochs", 4, "--profile-iterations", 30]
BRIEF = ["--epochs", 2, "--profile-iterations", 13]
FIXED = ["--stores", "fixed"]
SMALL_CACHE = ["--epochs", 3, "--profile-iterations", 17, "--cache", "6MB", *FIXED]
UNCACHED = [*BRIEF, "--cache", "off", *FIXED]
EVERY_BYTE = [*UNCACHED, "--no-compress", "--sums", "off"]
PAPERS = [*EVERY_BYTE, "--no-balance", "--no-priority", "--search", "paper"]
# The paper's six workers, with its demands. A narrow model stands in for their GPUs.
PAPERS_HOSTS, PAPERS_HIDDEN = "cpus=8 mem=48GB slots=2", 16
PAPERS_JOB = ["--config", Path(__file__).resolve().with_name("paper_demands.yaml"), "--hidden", PAPERS_HIDDEN]
PAPERS_JOB += ["--workers", 6, "--batch-size", 200]


class Row(NamedTuple):
    title: str
    flags: list[object]
    aside: bool = False
    """It only explains another row, so it has --side-repeats."""
    released: bool = False
    cores: tuple[float, ...] = ()


class Setting(NamedTuple):
    title: str
    cores: tuple[float, ...]
    rows: dict[str, Row]
    job: Sequence[object] = ()
    hidden: int = 256
    host_options: str = ""


def settings() -> dict[str, Setting]:
    peer = {"peer": Row(PEER, [])}
    quotas = {
        "small": Row("`--cache 6MB`", SMALL_CACHE),
        "lossy": Row("`--cache 6MB`, lossy", [*SMALL_CACHE, *LOSSY]),
        "released-small": Row("The release, `--cache 6MB`", SMALL_CACHE, True, released=True),
        "defaults": Row("Defaults", CACHED),
        "sageconv": Row("Defaults, with the peer's model", [*CACHED, "--model", PEER_MODEL], True),
        "released": Row("The release, defaults", CACHED, True, released=True),
        "unequal": Row("Defaults, on cores of 0.8, 0.5, 0.25, 0.25", CACHED, True, cores=UNEQUAL_CORES),
    }
    papers = {
        "colocated": Row("Our runtime, co-located", [*PAPERS, "--shaping", "off", "--placement", "colocate"]),
        "etp": Row("+ ETP", [*PAPERS, "--shaping", "off"]),
        "oes": Row("+ OES", PAPERS),
        "search": Row("+ priority, our search and uneven batches", EVERY_BYTE),
    }
    ours = {
        "compression": Row("+ compression", [*UNCACHED, "--sums", "off"]),
        "sums": Row("+ sums", UNCACHED),
    }
    return {
        "quotas": Setting("0.45 cores each; 500, 500, 100, 100 Mbit/s", EQUAL_CORES, peer | quotas),
        "ladder": Setting("Step by step", EQUAL_CORES, peer | papers | ours),
        "paper": Setting("The paper's cluster", (), peer | papers, PAPERS_JOB, PAPERS_HIDDEN, PAPERS_HOSTS),
    }


def measure(bench: Bench, setting: Setting, partition: Partition, dgl_config: Path) -> None:
    options, samplers = bench.options, bench.options.peer_samplers
    iterations = -(-partition.split_sizes["train"] // 1200)

    def take(bed: Testbed, row: Row) -> Result:
        nonlocal samplers
        flags = ["--dataset", options.dataset, *setting.job, *row.flags]
        if row.title != PEER:
            return run_ours(bed, *flags, python=options.released) if row.released else bench.run(bed, *flags)
        peer = partial(run_peer, bed, dgl_config, hidden=setting.hidden)
        if samplers is None:
            trials = [peer(count, TRIAL_ITERATIONS) for count in (0, 1)]
            for trial in trials:
                bench.keep(TRIALS, f"{setting.title}: {PEER} with {trial['samplers']} samplers", trial)
            samplers = min(trials, key=lambda trial: trial["seconds_per_iteration"])["samplers"]
        return peer(samplers, iterations)

    chosen = [
        row
        for key, row in setting.rows.items()
        if key in (options.rows or setting.rows) and (options.released or not row.released)
    ]
    for repeat in range(options.repeats):
        due = [row for row in chosen if not row.aside or repeat < options.side_repeats]
        for cores, rows in itertools.groupby(due, lambda row: row.cores or setting.cores):
            with hosts_with(UNEVEN, cores=cores) as bed:
                bed.hosts_file.write_text(
                    bed.hosts_file.read_text().replace("\n", f" {setting.host_options}\n")
                )
                for row in rows:
                    bench.measure(setting.title, row.title, partial(take, bed, row))
        show(setting.title, bench.results.get(setting.title, {}))


def show(title: str, results: Runs) -> None:
    rows = []
    for name, runs in results.items():
        shown = typical(runs)
        sizes = (
            max(u["sent_bytes_per_iteration"], u["received_bytes_per_iteration"]) for u in shown["hosts"]
        )
        rows.append(
            [
                f"{PEER}, {shown['samplers']} samplers" if name == PEER else name,
                spread(runs),
                f"{middle(results[PEER]) / middle(runs):.2f}×" if PEER in results else "",
                " / ".join(f"{use['cpu_seconds_per_iteration']:.2f}" for use in shown["hosts"]),
                " / ".join(f"{size / 1e6:.1f}" for size in sizes),
                f"{middle(runs, 'seconds_to_first_iteration'):.1f}",
                f"{sum(use['memory_bytes'] for use in shown['hosts']) / 2**30:.1f}",
                ", ".join(f"{run['stolen']:.0%}" for run in runs),
                *prediction_cells(runs),
            ]
        )
    headers = ["s per iteration", "Speed-up", "CPU s", "MB per link", "First iteration, s", "GiB", "Stolen"]
    table(f"### {title}", ["", *headers, *PREDICTION_HEADERS], rows)


def plot(all_results: dict[str, Runs], path: Path) -> None:
    from matplotlib.figure import Figure

    compared = {title: results for title, results in all_results.items() if PEER in results}
    if not compared:
        sys.exit(f"There is nothing to plot without a run of {PEER}.")
    heights = [len(results) + 0.5 for results in compared.values()]
    figure = Figure(figsize=(8, 0.8 + 0.36 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False, sharex=True)[:, 0]
    for axes, (title, results) in zip(panels, compared.items(), strict=True):
        paces = [middle(runs) for runs in results.values()]
        colours = ["#94a3b8" if name == PEER else "#2563eb" for name in results]
        bars = axes.barh([name.replace("`", "") for name in results], [1 / p for p in paces], color=colours)
        axes.bar_label(bars, [f"{middle(results[PEER]) / pace:.1f}×" for pace in paces], padding=3)
        axes.invert_yaxis()
        axes.margins(x=0.1)
        axes.set_title(title, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Iterations per second (generated graph, 4 CPU hosts on one machine)", fontsize=10)
    figure.savefig(path, dpi=110)


def read_saved(files: list[Path]) -> dict[str, Runs]:
    merged: dict[str, Runs] = {}
    for file in files:
        for title, results in json.loads(file.read_text()).items():
            for name, runs in results.items():
                merged.setdefault(title, {}).setdefault(name, []).extend(runs)
    return merged


def parse_options() -> argparse.Namespace:
    known, parser = settings(), parser_for(__doc__)
    option = parser.add_argument
    option("--only", nargs="+", choices=known, default=["quotas"], help="settings; default: quotas")
    option("--rows", nargs="+", choices=sorted({key for each in known.values() for key in each.rows}))
    option("--side-repeats", type=int, default=1, help="rounds with the rows that only explain others")
    option("--peer-samplers", type=int, help="processes per trainer; default: 0 or 1, by a trial")
    option("--released", type=os.path.abspath, metavar="PYTHON", help="adds rows for the release it runs")
    option("--plot", type=Path, metavar="PNG")
    option("--saved", type=Path, nargs="+", metavar="FILE", help="show these results, and run nothing")
    parser.set_defaults(dataset=GRAPH)
    options = parser.parse_args()
    if not options.released and any(key.startswith("released") for key in options.rows or ()):
        parser.error("The release's rows need --released.")
    return options


def main() -> None:
    options = parse_options()
    if options.saved:
        results = read_saved(options.saved)
        for title, runs in results.items():
            show(title, runs)
        return plot(results, options.plot) if options.plot else None
    with Bench(options) as bench:
        if options.released:  # first, because today's code reuses the release's partition
            command = ["-m", "dgtp_launch", "partition", "--dataset", options.dataset, "--parts", "4"]
            subprocess.run([options.released, *command], check=True, stdout=sys.stderr, cwd="/")
        partition, dgl_config = shared_partition(options.dataset)
        for name in options.only:
            measure(bench, settings()[name], partition, dgl_config)
        if options.plot:
            plot(bench.results, options.plot)


if __name__ == "__main__":
    main()
