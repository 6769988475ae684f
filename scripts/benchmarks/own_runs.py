"""Benchmarks that compare dgtp-launch with itself or with its own predictions. Needs root."""

import math
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean

from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.data.shares import SplitShares
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.files.stored import default_data_dir
from scripts.benchmarks.commands import Result, where
from scripts.benchmarks.harness import (
    EQUAL_CORES,
    GRAPH,
    PREDICTION_HEADERS,
    SLOW,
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

PAPER_DEMANDS = """demands:
  store: {cpus: 0, mem: 0GB}
  sampler: {cpus: 2, mem: 7GB}
  worker: {cpus: 1, mem: 3GB}
  ps: {cpus: 1, mem: 5GB}
"""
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


def tight(bench: Bench) -> None:
    """The paper's 6 workers and 12 samplers on hosts of 8 cores, where not all can be co-located."""
    colocated = ["--placement", "colocate", "--shaping", "off"]
    variants = {
        "Co-located, unshaped, no cache": colocated,
        "+ ETP (`--search paper`)": ["--search", "paper", "--shaping", "off"],
        "+ OES": ["--search", "paper"],
        "+ the default search (`--cache off`)": [],
        "+ cache (defaults)": ["--cache", "auto"],
        "Co-located, unshaped, with the cache": [*colocated, "--cache", "auto"],
    }
    rows = []
    with hosts_with(UNEVEN) as bed, tempfile.TemporaryDirectory() as scratch:
        bed.hosts_file.write_text(bed.hosts_file.read_text().replace("\n", " cpus=8 mem=48GB slots=2\n"))
        (job := Path(scratch, "job.yaml")).write_text(PAPER_DEMANDS)
        for train_nodes in ("local", "random"):
            shape = [*SHORT, "--config", job, "--workers", 6, "--epochs", 2, "--train-nodes", train_nodes]
            results = compare(bench, f"Tight, {train_nodes}", bed, shape, variants)
            for name, runs in results.items():
                gain = f"{middle(results['Co-located, unshaped, no cache']) / middle(runs):.2f}×"
                rows.append([train_nodes, name, spread(runs), gain, where(typical(runs))])
    table(
        "The paper's tight shape", ["`--train-nodes`", "", "s per iteration", "Speed-up", "Placement"], rows
    )


def prediction(bench: Bench) -> None:
    """Network-bound: a narrow model, two hops and no cache."""
    variants = {"ETP": [], "Co-located": ["--placement", "colocate"]}
    variants |= {f"Random, seed {seed}": ["--placement", "random", "--seed", str(seed)] for seed in (1, 2, 3)}
    title, job = "Predicted against measured", [*NARROW, "--epochs", 1, "--profile-iterations", 10]
    with hosts_with(SLOW) as bed:
        show_predictions(title, compare(bench, title, bed, job, variants))


def traffic(bench: Bench) -> None:
    """Bytes per epoch. Two samplers that each built half of a batch would fetch what batches of 150 do."""
    variants: dict[str, list[object]] = {
        "Batches of 300": ["--epochs", 2],
        "`--wire-dtype float16`": ["--epochs", 2, "--wire-dtype", "float16"],
        "Batches of 150": ["--epochs", 1, "--batch-size", 150],
    }
    rows = []
    with hosts_with(UNLIMITED) as bed:
        for name, flags in variants.items():
            result = run(bench, bed, *SHORT, "--placement", "colocate", "--profile-iterations", 100, *flags)
            bench.keep("Traffic", name, result)
            fetched = sum(
                flow["bytes_per_iteration"] for flow in result["flows"] if flow["kind"] == "features"
            )
            megabytes = fetched * result["iterations"] / len(result["epochs"]) / 1e6
            losses, accuracies = (
                ", ".join(f"{v:.4f}" for v in result[k]) for k in ("epoch_losses", "valid_accuracies")
            )
            rows.append([name, f"{megabytes:.0f}", losses, accuracies])
    table("Feature traffic", ["", "MB per epoch", "Loss by epoch", "Validation by epoch"], rows)


def resident_bytes(result: Result) -> dict[str, list[int]]:
    """By task, over the last stretch of training."""
    began = max(stage["seconds"] for stage in result["stages"] if stage["text"] != "Testing")
    series = defaultdict(list)
    for sample in result["usage"]:
        for task, size_bytes in sample["resident_bytes"].items():
            if began < sample["seconds"] < result["epochs"][-1]["seconds"]:
                series[task].append(size_bytes)
    return series


def scale(bench: Bench) -> None:
    """One epoch at each scale, on hosts that have nothing staged."""
    rows = []
    for dataset in [bench.options.dataset] if bench.options.dataset else [GRAPH, "synthetic:products@1"]:
        partition, folder = prepare_partition(DataOptions(dataset=dataset), 4, default_data_dir())
        with tempfile.TemporaryDirectory() as scratch, hosts_with(UNLIMITED, Path(scratch)) as bed:
            result = bench.run(bed, "--dataset", dataset, "--epochs", 1)
        bench.keep("Scale", dataset, result)
        part_bytes = sum(partition.files[name].size_bytes for name in partition.own_arrays(0))
        part_bytes += SplitShares(partition, folder).size_bytes(0)
        resident = resident_bytes(result)
        # The parameter server is the same forked interpreter, and holds next to nothing else.
        store_bytes = max(resident["store-0"]) - max(resident["ps-0"])
        memory = f"{sum(host['memory_bytes'] for host in result['hosts']) / 2**30:.1f}"
        times = [f"{result['staging_seconds']:.1f}", spread([result]), f"{result['seconds_total']:.0f}"]
        rows.append(
            [dataset, *times, memory, f"{part_bytes / 2**20:.0f}", f"{store_bytes / part_bytes:.2f}×"]
        )
    headers = ["Staging, s", "s per iteration", "Whole run, s", "All hosts, GiB", "Part, MiB", "Store / part"]
    table("Scale", ["", *headers], rows)


def growth(bench: Bench) -> None:
    """Resident memory in the second and the last quarter of over 2,000 iterations."""
    with hosts_with(UNLIMITED) as bed:
        result = run(bench, bed, "--epochs", 7, "--batch-size", 16, "--placement", "colocate")
    bench.keep("Growth", "Batches of 16", result)
    by_role = defaultdict(list)
    for task, sizes in resident_bytes(result).items():
        quarter = len(sizes) // 4
        by_role[task.partition("-")[0]].append((max(sizes[quarter : 2 * quarter]), max(sizes[-quarter:])))
    rows = []
    for role, pairs in by_role.items():
        early, late = max(pairs, key=lambda pair: pair[1] / pair[0])
        rows.append([role, f"{early / 2**20:.0f}", f"{late / 2**20:.0f}", f"{late / early - 1:+.1%}"])
    table(
        "The task of each kind that grew most",
        ["", "Second quarter, MiB", "Last quarter, MiB", "Change"],
        rows,
    )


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
    f.__name__: f for f in (encryption, cora, delay, tight, prediction, traffic, scale, growth, partitioners)
}

if __name__ == "__main__":
    parser = parser_for(f"{__doc__} traffic, scale and growth count bytes, so they run once.")
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--delay", type=float, default=10, metavar="MS", help="one way, between two hosts")
    with Bench(parser.parse_args()) as bench:
        for name in bench.options.names:
            BENCHMARKS[name](bench)
