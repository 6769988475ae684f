"""Benchmarks that compare dgtp-launch with itself or with its own predictions. Needs root."""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.spec.dataset import DataOptions
from dgtp_launch.spec.files.stored import default_data_dir
from scripts.benchmarks.harness import (
    GRAPH,
    SLOW,
    UNEVEN,
    UNLIMITED,
    Result,
    hosts_with,
    run_ours,
    table,
    warm_up,
    where,
)

PAPER_DEMANDS = """demands:
  store: {cpus: 0, mem: 0GB}
  sampler: {cpus: 2, mem: 7GB}
  worker: {cpus: 1, mem: 3GB}
  ps: {cpus: 1, mem: 5GB}
"""
SHORT = ["--dataset", GRAPH, "--cache", "off", "--profile-iterations", 6]


def seconds(result: Result, key: str = "seconds_per_iteration") -> str:
    return f"{result[key]:.2f}"


def tight() -> None:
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
            results = {name: run_ours(bed, *shape, *flags) for name, flags in variants.items()}
            baseline = results["Co-located, unshaped, no cache"]["seconds_per_iteration"]
            for name, result in results.items():
                gain = f"{baseline / result['seconds_per_iteration']:.2f}×"
                rows.append([train_nodes, name, seconds(result), gain, where(result)])
    table(
        "The paper's tight shape", ["`--train-nodes`", "", "s per iteration", "Speed-up", "Placement"], rows
    )


def prediction() -> None:
    """Network-bound: a narrow model, two hops and no cache."""
    variants = {"ETP": [], "Co-located": ["--placement", "colocate"]}
    variants |= {f"Random, seed {seed}": ["--placement", "random", "--seed", str(seed)] for seed in (1, 2, 3)}
    job = [*SHORT, "--epochs", 1, "--fanout", "5,10", "--hidden", 64, "--batch-size", 150]
    rows = []
    with hosts_with(SLOW) as bed:
        for name, flags in variants.items():
            result = run_ours(bed, *job, "--profile-iterations", 10, *flags)
            measured, predicted = result["seconds_per_iteration"], result["predicted_seconds_per_iteration"]
            rows.append(
                [
                    name,
                    f"{measured:.3f}",
                    f"{predicted:.3f}",
                    f"{predicted / measured - 1:+.0%}",
                    where(result),
                ]
            )
    table("Predicted against measured", ["", "Measured, s", "Predicted, s", "Error", "Placement"], rows)


def traffic() -> None:
    """Bytes per epoch. Two samplers that each built half of a batch would fetch what batches of 150 do."""
    variants: dict[str, list[object]] = {
        "Batches of 300": ["--epochs", 2],
        "`--wire-dtype float16`": ["--epochs", 2, "--wire-dtype", "float16"],
        "Batches of 150": ["--epochs", 1, "--batch-size", 150],
    }
    rows = []
    with hosts_with(UNLIMITED) as bed:
        for name, flags in variants.items():
            result = run_ours(bed, *SHORT, "--placement", "colocate", "--profile-iterations", 100, *flags)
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


def scale() -> None:
    """One epoch at each scale, on hosts that have nothing staged."""
    rows = []
    for dataset in (GRAPH, "synthetic:products@1"):
        partition, _ = prepare_partition(DataOptions(dataset=dataset), 4, default_data_dir())
        with tempfile.TemporaryDirectory() as scratch, hosts_with(UNLIMITED, Path(scratch)) as bed:
            result = run_ours(bed, "--dataset", dataset, "--epochs", 1)
        part_bytes = sum(partition.files[name].size_bytes for name in partition.arrays_for(0))
        resident = resident_bytes(result)
        # The parameter server is the same forked interpreter, and holds next to nothing else.
        store_bytes = max(resident["store-0"]) - max(resident["ps-0"])
        memory = f"{sum(host['memory_bytes'] for host in result['hosts']) / 2**30:.1f}"
        times = [f"{result['staging_seconds']:.1f}", seconds(result), f"{result['seconds_total']:.0f}"]
        rows.append(
            [dataset, *times, memory, f"{part_bytes / 2**20:.0f}", f"{store_bytes / part_bytes:.2f}×"]
        )
    headers = ["Staging, s", "s per iteration", "Whole run, s", "All hosts, GiB", "Part, MiB", "Store / part"]
    table("Scale", ["", *headers], rows)


def growth() -> None:
    """Resident memory in the second and the last quarter of over 2,000 iterations."""
    with hosts_with(UNLIMITED) as bed:
        result = run_ours(
            bed, "--dataset", GRAPH, "--epochs", 7, "--batch-size", 16, "--placement", "colocate"
        )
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


BENCHMARKS: dict[str, Callable[[], None]] = {
    f.__name__: f for f in (tight, prediction, traffic, scale, growth)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    names = parser.parse_args().names
    warm_up(GRAPH)
    for name in names:
        BENCHMARKS[name]()
