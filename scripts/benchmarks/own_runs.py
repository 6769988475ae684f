"""Benchmarks that compare dgtp-launch with itself or with its own predictions. Needs root."""

import math
from collections.abc import Callable
from functools import partial
from statistics import fmean

from scripts.benchmarks.commands import Result
from scripts.benchmarks.harness import (
    EQUAL_CORES,
    GRAPH,
    PREDICTION_HEADERS,
    UNEVEN,
    UNLIMITED,
    Bench,
    Runs,
    hosts_with,
    middle,
    parser_for,
    prediction_cells,
    public_graph,
    spread,
    table,
    typical,
)
from tests.testbed import Testbed

SHORT = ["--cache", "off", "--profile-iterations", 6]
NARROW = ["--cache", "off", "--fanout", "5,10", "--hidden", 64, "--batch-size", 150]


def run(bench: Bench, bed: Testbed, *flags: object) -> Result:
    return bench.run(bed, "--dataset", bench.options.dataset or GRAPH, *flags)


def compare(bench: Bench, title: str, bed: Testbed, job: list[object], variants: dict[str, list]) -> Runs:
    return bench.rounds(title, {name: partial(run, bench, bed, *job, *own) for name, own in variants.items()})


def show_predictions(title: str, results: Runs) -> None:
    rows = [[name, spread(runs), *prediction_cells(runs)] for name, runs in results.items()]
    table(title, ["", "Measured, s", *PREDICTION_HEADERS], rows)


def encryption(bench: Bench) -> None:
    """CPU-bound. Placement and shares are held, so that both sides send the same bytes."""

    def take(bed: Testbed, flag: str) -> Result:
        held = ["--placement", "colocate", "--no-balance", "--epochs", 3, "--profile-iterations", 13]
        result = run(bench, bed, *held, flag)
        by_epoch = result["machine_cpu_seconds_by_epoch"]
        return result | {"cpu": fmean(by_epoch[1:] or by_epoch or [math.nan])}

    with hosts_with(UNLIMITED) as bed:
        results = bench.rounds(
            "Encryption", {f: partial(take, bed, f) for f in ("--no-encrypt", "--encrypt")}
        )
    rows, keys = [], ("seconds_per_iteration", "cpu")
    for name, runs in results.items():
        costs = (f"{middle(runs, key) / middle(results['--no-encrypt'], key) - 1:+.1%}" for key in keys)
        sent = sum(use["sent_bytes_per_iteration"] for use in typical(runs)["hosts"])
        rows.append([f"`{name}`", *(spread(runs, key) for key in keys), *costs, f"{sent / 1e6:.1f}"])
    headers = ["", "s per iteration", "The machine's CPU s per iteration", "Time", "CPU", "MB sent"]
    table("Encryption, on unlimited links", headers, rows)


def cora(bench: Bench) -> None:
    """Epochs of three iterations, so that checkpoints and validation weigh."""
    job = ["--dataset", bench.options.dataset or public_graph("cora"), "--workers", 3, "--batch-size", 16]
    job += ["--cache", "off", "--train-nodes", "random", "--shaping", "tc-strict"]
    length = ["--epochs", 16, "--profile-iterations", 18]
    for name, cores in {"0.45 cores each": EQUAL_CORES[:3], "Shared cores": ()}.items():
        title = f"{name}; 240, 60, 120 Mbit/s"
        with hosts_with("240mbit,60mbit,120mbit", cores=cores) as bed:
            show_predictions(title, compare(bench, title, bed, job, {"Cora": length}))


def delay(bench: Bench) -> None:
    """A narrow model, whose iterations are short beside their round trips."""
    title, milliseconds = "0.45 cores each; 500, 500, 100, 100 Mbit/s", bench.options.delay
    variants = {f"{milliseconds:g} ms from host to host, each way": ["--epochs", 4]}
    with hosts_with(UNEVEN, cores=EQUAL_CORES, delay=milliseconds / 2) as bed:
        show_predictions(title, compare(bench, title, bed, NARROW, variants))


def partitioners(bench: Bench) -> None:
    """Without a cache and on uneven links, where the cut decides the pace."""
    job = [*SHORT, "--placement", "colocate", "--stores", "fixed", "--epochs", 1]
    variants = {name: ["--partitioner", name] for name in ("metis", "streaming")}
    with hosts_with(UNEVEN) as bed:
        results = compare(bench, "Partitioners", bed, job, variants)
    rows = [
        [name, spread(runs), f"{middle(runs) / middle(results['metis']):.2f}"]
        for name, runs in results.items()
    ]
    table("An iteration on each partitioner's parts", ["", "s per iteration", "Against METIS"], rows)


BENCHMARKS: dict[str, Callable[[Bench], None]] = {
    f.__name__: f for f in (encryption, cora, delay, partitioners)
}

if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--delay", type=float, default=10, metavar="MS", help="one way, between two hosts")
    with Bench(parser.parse_args()) as bench:
        for name in bench.options.names:
            BENCHMARKS[name](bench)
