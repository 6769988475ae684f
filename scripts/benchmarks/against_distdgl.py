"""dgtp-launch against stock DistDGL on the same partition, links, model and global batch. Needs root."""

import argparse
import os
import sys
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import psutil
from matplotlib.figure import Figure

from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.spec.dataset import DataOptions
from dgtp_launch.spec.files.stored import default_data_dir
from scripts.benchmarks.distdgl_peer import run_distdgl
from scripts.benchmarks.harness import (
    GRAPH,
    SLOW,
    UNEVEN,
    UNLIMITED,
    Result,
    hosts_with,
    keep,
    log,
    run_ours,
    stolen_since,
    table,
    warm_up,
    where,
)
from tests.testbed import Testbed

ITERATIONS_PER_EPOCH = 17
TARGET_ACCURACY = 0.1
WARM_UP_ITERATIONS, TRIAL_ITERATIONS = 4, 8
PEER = "DistDGL"
DEFAULTS = ["--epochs", 5]
# Where an iteration takes seconds, a shorter profile leaves more of the run to be measured.
BRIEF = ["--epochs", 2, "--profile-iterations", 8]
UNCACHED = [*BRIEF, "--cache", "off"]
PLAIN = [*UNCACHED, "--no-compress"]
ABLATION = {
    "Co-located, unshaped, every byte sent": [*PLAIN, "--placement", "colocate", "--shaping", "off"],
    "+ ETP": [*PLAIN, "--shaping", "off"],
    "+ OES (equal shares)": [*PLAIN, "--no-priority"],
    "+ priority": PLAIN,
}


class Setting(NamedTuple):
    title: str
    links: str
    peer_epochs: int
    repeats: int
    ours: dict[str, list[object]]


def settings(part_feature_bytes: int) -> dict[str, Setting]:
    small_cache = [*BRIEF, "--cache", f"{part_feature_bytes}B"]
    uneven = {**ABLATION, "+ compression (`--cache off`)": UNCACHED, "+ cache (defaults)": DEFAULTS}
    slow = {"Cache of one partition": small_cache, "Defaults": DEFAULTS}
    return {
        "unlimited": Setting("Unlimited links", UNLIMITED, 2, 4, {"Defaults": DEFAULTS}),
        "uneven": Setting("500, 500, 100, 100 Mbit/s", UNEVEN, 1, 1, uneven),
        "slow": Setting("100, 100, 20, 20 Mbit/s", SLOW, 1, 1, slow),
    }


def run_peer(bed: Testbed, dgl_config: Path, samplers: int, iterations: int) -> Result:
    """In the form of our summary."""
    settings = {"batch_size": 300, "iterations": iterations, "num_samplers": samplers, "evaluate": True}
    cpu_before = psutil.cpu_times()
    found = run_distdgl(bed.addresses, bed.ssh_config, sys.executable, dgl_config, **settings)
    found["stolen"] = stolen_since(cpu_before)
    pace = fmean(found["iteration_seconds"][WARM_UP_ITERATIONS:])
    log(f"{PEER} with {samplers} samplers, {iterations} iterations: {pace:.3f} s")
    hosts = [use | {"memory_bytes": use["peak_memory_bytes"]} for use in found["hosts"].values()]
    validations = zip(found["valid_accuracies"], found["validation_seconds"], strict=True)
    epochs = [{"valid_accuracy": accuracy, "seconds": seconds} for accuracy, seconds in validations]
    return found | {"seconds_per_iteration": pace, "hosts": hosts, "epochs": epochs, "samplers": samplers}


def measure(setting: Setting, dgl_config: Path, repeats: int | None) -> dict[str, list[Result]]:
    results: dict[str, list[Result]] = {name: [] for name in (PEER, *setting.ours)}
    with hosts_with(setting.links) as bed:
        trials = [run_peer(bed, dgl_config, samplers, TRIAL_ITERATIONS) for samplers in (0, 1)]
        best = min(trials, key=lambda trial: trial["seconds_per_iteration"])
        for repeat in range(repeats or setting.repeats):
            iterations = setting.peer_epochs * ITERATIONS_PER_EPOCH
            results[PEER].append(run_peer(bed, dgl_config, best["samplers"], iterations))
            for name, flags in setting.ours.items():
                if repeat == 0 or name not in ABLATION:
                    results[name].append(run_ours(bed, "--dataset", GRAPH, *flags))
    return results


def pace_of(runs: list[Result]) -> float:
    return fmean(run["seconds_per_iteration"] for run in runs)


def bound_of(run: Result, ours: Result) -> float:
    """For the peer, the same bound as in our summary: all hosts share this machine's cores."""
    if "bound_seconds_per_iteration" in run:
        return run["bound_seconds_per_iteration"]
    links = [
        max(use["sent_bytes_per_iteration"], use["received_bytes_per_iteration"])
        / host["in_bytes_per_second"]
        for use, host in zip(run["hosts"], ours["hosts"], strict=True)
    ]
    return max(*links, sum(use["cpu_seconds_per_iteration"] for use in run["hosts"]) / (os.cpu_count() or 1))


def show(title: str, results: dict[str, list[Result]]) -> None:
    speed, course = [], []
    for name, runs in results.items():
        first, ours = runs[0], [*results.values()][-1][0]
        megabytes = (
            max(u["sent_bytes_per_iteration"], u["received_bytes_per_iteration"]) / 1e6
            for u in first["hosts"]
        )
        speed.append(
            [
                f"{PEER}, {first['samplers']} samplers" if name == PEER else name,
                ", ".join(f"{run['seconds_per_iteration']:.2f}" for run in runs),
                f"{pace_of(results[PEER]) / pace_of(runs):.2f}×",
                f"{fmean(bound_of(run, ours) / run['seconds_per_iteration'] for run in runs):.0%}",
                ", ".join(f"{run['stolen']:.0%}" for run in runs),
                " / ".join(f"{size:.1f}" for size in megabytes),
                "" if name == PEER else where(first),
            ]
        )
        reached = [
            epoch["seconds"] for epoch in first["epochs"] if epoch["valid_accuracy"] >= TARGET_ACCURACY
        ]
        course.append(
            [
                name,
                f"{fmean(run['seconds_to_first_iteration'] for run in runs):.1f}",
                f"{reached[0]:.0f}" if reached else "not reached",
                f"{first['seconds_total']:.0f} ({len(first['epochs'])})",
                ", ".join(f"{epoch['valid_accuracy']:.3f}" for epoch in first["epochs"][:2]),
                f"{sum(use['memory_bytes'] for use in first['hosts']) / 2**30:.1f}",
            ]
        )
    table(
        f"### {title}",
        ["", "s per iteration", "Speed-up", "Of bound", "CPU stolen", "MB per link", "Placement"],
        speed,
    )
    headers = ["First iteration, s", f"To {TARGET_ACCURACY}, s", "Whole run, s (epochs)", "Validation", "GiB"]
    table("", ["", *headers], course)


def plot(all_results: dict[str, dict[str, list[Result]]], path: Path) -> None:
    heights = [len(results) + 0.5 for results in all_results.values()]
    figure = Figure(figsize=(8, 0.8 + 0.36 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False, sharex=True)[:, 0]
    for axes, (title, results) in zip(panels, all_results.items(), strict=True):
        paces = [pace_of(runs) for runs in results.values()]
        names = [name.replace("`", "") for name in results]
        bars = axes.barh(names, [1 / pace for pace in paces], color=["#94a3b8"] + ["#2563eb"] * len(paces))
        axes.bar_label(bars, [f"{paces[0] / pace:.1f}×" for pace in paces], padding=3)
        axes.invert_yaxis()
        axes.margins(x=0.08)
        axes.set_title(title, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("Iterations per second (generated graph, 4 CPU hosts on one machine)")
    figure.savefig(path, dpi=110)


def main() -> None:
    partition, folder = prepare_partition(DataOptions(dataset=GRAPH), 4, default_data_dir())
    known = settings(partition.nodes // 4 * partition.feature_width * 4)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=known, default=list(known))
    parser.add_argument(
        "--repeats", type=int, help="default: 4 on unlimited links, 1 where a run takes minutes"
    )
    parser.add_argument("--plot", type=Path, metavar="PNG")
    parser.add_argument("--json", type=Path, metavar="FILE", help="keep every measurement")
    options = parser.parse_args()
    warm_up(GRAPH)
    all_results = {}
    for setting in map(known.__getitem__, options.only):
        all_results[setting.title] = measure(setting, folder / partition.dgl_config, options.repeats)
        keep(all_results, options.json)
        show(setting.title, all_results[setting.title])
    if options.plot:
        plot(all_results, options.plot)


if __name__ == "__main__":
    main()
