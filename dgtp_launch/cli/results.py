"""Results on stdout."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dgtp_launch.cli.table import print_table
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Summary
from dgtp_launch.spec.files.units import format_seconds
from dgtp_launch.spec.planning.plan import Plan
from dgtp_launch.spec.shape import Placement

if TYPE_CHECKING:
    from dgtp_launch.planner.scenarios import Comparison

_SCHEDULERS = {"dgtp": "DGTP", "distdgl": "DistDGL", "omcoflow": "OMCoflow", "mrtf": "MRTF"}


def _placement(hosts: Sequence[str], placement: Placement) -> None:
    rows = [
        (name, " ".join(task for task, at in placement.items() if at == i)) for i, name in enumerate(hosts)
    ]
    print_table(("Host", "Tasks"), rows)
    print()


def _resting(samplers: Sequence[str]) -> list[tuple[str, str]]:
    reason = "there is no room where their turns would pay, so the other samplers take them"
    return [("Resting", f"{' '.join(samplers)}: {reason}")] if samplers else []


def _shares(shares: Sequence[float]) -> list[tuple[str, str]]:
    return [("Batch shares", " ".join(f"{share:.0%}" for share in shares) + ", by worker")] if shares else []


def _baselines(summary: Summary) -> list[tuple[str, str]]:
    scores = summary.baselines or summary.valid_baselines
    listed = ", ".join(f"{name} {score:.4f}" for name, score in scores.items())
    texts = [listed + (" (on validation)" if summary.valid_baselines else "")] if scores else []
    return [("" if row else "Baselines", text) for row, text in enumerate(texts + summary.baseline_notes)]


def show_summary(summary: Summary) -> None:
    print()
    hosts = [
        (host, summary.shaping.get(host, "lost"), " ".join(tasks))
        for host, tasks in summary.tasks_by_host().items()
    ]
    print_table(("Host", "Shaping", "Placement"), hosts)
    print()
    folder = RunFolder(Path(summary.folder))
    lines = [("Data", summary.dataset + (" (generated)" if summary.generated else "")), *summary.scores()]
    lines += _baselines(summary) + [("Warning", each) for each in summary.warnings]
    lines += summary.times() + _resting(summary.resting) + _shares(summary.batch_shares)
    if summary.bottleneck and summary.learned is not False:
        lines.append(("Bottleneck", summary.bottleneck))
    if summary.status == "profiled":
        lines.append(("Next", f"dgtp-launch plan {shlex.quote(str(folder))}"))
    kept = (
        folder.report,
        folder.profile if summary.status == "profiled" else folder.model,
        folder.embeddings,
        folder.predictions,
    )
    lines.append(("Files", f"{folder}: {', '.join(path.name for path in kept if path.exists())}"))
    print_table(("", ""), lines)


def show_plan(plan: Plan, saved: Path | None) -> None:
    _placement(plan.hosts, plan.placement)
    seconds, colocated = plan.prediction.seconds_per_iteration, plan.colocated_seconds_per_iteration
    scope = "any placement in which these samplers rest" if plan.resting else "any placement"
    lines = [
        ("Simulated", f"{format_seconds(seconds)} per iteration"),
        ("Co-located", f"{format_seconds(colocated)}; this plan is {colocated / seconds:.2f} times as fast"),
        ("Lower bound", f"{format_seconds(plan.lower_bound_seconds_per_iteration)} for {scope}"),
        *_resting(plan.resting),
        *_shares(plan.batch_shares),
        ("Bottleneck", plan.prediction.bottleneck),
        ("Search", f"{plan.search_steps:,} steps in {format_seconds(plan.search_seconds)}"),
        ("Saved", str(saved) if saved else "no: the run has a plan.json already; give --out PLAN.json"),
    ]
    print_table(("", ""), lines)


def show_comparison(comparison: "Comparison") -> None:
    _placement([host.name for host in comparison.hosts], comparison.placement)
    ours = comparison.makespans["dgtp"]
    rows = [
        (_SCHEDULERS[name], format_seconds(seconds), "" if name == "dgtp" else f"{1 - ours / seconds:.0%}")
        for name, seconds in comparison.makespans.items()
    ]
    rows.insert(1, ("DGTP under tc", format_seconds(comparison.tc_makespan), ""))
    rows.append(("Lower bound", format_seconds(comparison.lower_bound), ""))
    print_table(("Simulated", f"{comparison.iterations:,} iterations", "DGTP saves"), rows)
    print(f"\n{comparison.bottleneck}")
    print(
        f"The search took {comparison.search_steps:,} steps in {format_seconds(comparison.search_seconds)}."
    )
