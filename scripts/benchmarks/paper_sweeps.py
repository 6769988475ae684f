"""The paper's sweeps over batch size and peak-to-mean ratio, simulated on several drawn clusters.

python -m scripts.benchmarks.paper_sweeps

Prints Markdown tables and writes plots to docs/images. Takes a few minutes on one core.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from dgtp_launch.planner.scenarios import simulate_scenario
from dgtp_launch.spec.files.yamlfile import load_yaml
from dgtp_launch.spec.planning.scenario import Scenario, Search
from scripts.benchmarks.paper_volumes import SETTINGS, SampledGraph

REPOSITORY = Path(__file__).parents[2]
SCENARIOS = ("paper-products-8", "paper-papers100m-16")
CLUSTERS = 3
BATCHES_PER_SAMPLER = (500, 1000, 1500, 2000)
PEAKS_TO_MEAN = (1.0, 1.5, 2.0, 3.0)
SCHEMES = {
    "tc": "DGTP under tc",
    "dgtp": "DGTP under OES",
    "distdgl": "DistDGL",
    "omcoflow": "OMCoflow",
    "mrtf": "MRTF",
}
COLUMNS = (*SCHEMES.values(), "Co-location under OES", "Lower bound")
# With time to spare, the search ends by its steps, so the figures repeat on any machine.
UNHURRIED = Search(seconds=3600)


class Sweep(NamedTuple):
    scenario: str
    varied: str
    values: tuple[float, ...]
    makespans: np.ndarray
    """[value, cluster, column]"""


def load(name: str) -> Scenario:
    return load_yaml(REPOSITORY / "configs" / f"{name}.yaml", "scenario", Scenario)


def makespans(scenario: Scenario, seed: int) -> list[float]:
    result = simulate_scenario(scenario.model_copy(update={"seed": seed, "search": UNHURRIED}))
    by_scheme = result.makespans | {"tc": result.tc_makespan}
    return [*(by_scheme[key] for key in SCHEMES), result.colocated_makespan, result.lower_bound]


def with_traffic(scenario: Scenario, **changes: float) -> Scenario:
    return scenario.model_copy(update={"traffic": scenario.traffic.model_copy(update=changes)})


def with_volume(scenario: Scenario, sampled_bytes: float) -> Scenario:
    """The times of stores, samplers and workers are assumed to grow with the bytes that they handle."""
    growth = sampled_bytes / scenario.traffic.sampled
    roles = {key: getattr(scenario, key) for key in ("store", "sampler", "worker")}
    slower = {key: role.model_copy(update={"seconds": role.seconds * growth}) for key, role in roles.items()}
    return with_traffic(scenario.model_copy(update=slower), sampled=round(sampled_bytes))


def sweep(name: str, varied: str, variants: dict[int, Scenario] | dict[float, Scenario]) -> Sweep:
    results = [[makespans(variant, seed) for seed in range(CLUSTERS)] for variant in variants.values()]
    return Sweep(name, varied, tuple(variants), np.array(results))


def print_gains(label: str, results: np.ndarray, ours: int) -> None:
    """The gain of column `ours` over each later one: the mean and the range over all runs."""
    runs = results.reshape(-1, len(COLUMNS))[:, ours:]
    gains = 100 * (1 - runs[:, :1] / runs[:, 1:-1])
    cells = [
        f"{round(gain.mean())}%" + (f" ({round(gain.min())} to {round(gain.max())})" if len(gain) > 1 else "")
        for gain in gains.T
    ]
    print(f"| {label} | {' | '.join(cells)} | {(runs[:, 0] / runs[:, -1]).mean():.2f} |", flush=True)


def plot(sweeps: list[Sweep], path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, result in zip(figure.subplots(1, len(sweeps)), sweeps, strict=True):
        positions, means = np.arange(len(result.values)), result.makespans.mean(axis=1)
        ranges = np.abs([result.makespans.min(axis=1) - means, result.makespans.max(axis=1) - means])
        for column, label in enumerate(SCHEMES.values()):
            offsets = positions + 0.18 * (column - 2)
            axes.bar(offsets, means[:, column], 0.18, yerr=ranges[..., column], ecolor="0.4", label=label)
        axes.hlines(means[:, -1], positions - 0.45, positions + 0.45, "black", "dashed", label=COLUMNS[-1])
        axes.set_xticks(positions, [f"{value:g}" for value in result.values])
        axes.set(title=result.scenario, xlabel=result.varied, ylabel="Simulated makespan, s")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    rows = {"paper-testbed": np.array(makespans(load("paper-testbed"), seed=0))}
    by_batch, by_peak = [], []
    for name in SCENARIOS:
        scenario, graph = load(name), SampledGraph(SETTINGS[name])
        volumes = {batch: graph.store_bytes(batch).sum(axis=1).mean() for batch in BATCHES_PER_SAMPLER}
        batches = {batch: with_volume(scenario, volume) for batch, volume in volumes.items()}
        by_batch.append(sweep(name, "Batch per sampler", batches))
        rows[f"{name}, batch sizes"] = by_batch[-1].makespans
        peaks = {peak: with_traffic(scenario, peak_to_mean=peak) for peak in PEAKS_TO_MEAN}
        by_peak.append(sweep(name, "Peak-to-mean ratio", peaks))
        rows[f"{name}, peak-to-mean ratios"] = by_peak[-1].makespans
    for ours in range(2):
        others = " | ".join(COLUMNS[ours + 1 : -1])
        print(f"\n| Simulated gain of {COLUMNS[ours]} over | {others} | Times the lower bound |")
        print("|---" * (len(COLUMNS) - ours) + "|")
        for label, results in rows.items():
            print_gains(label, results, ours)
    plot(by_batch, REPOSITORY / "docs/images/paper-batch-size.png")
    plot(by_peak, REPOSITORY / "docs/images/paper-peak-to-mean.png")


if __name__ == "__main__":
    main()
