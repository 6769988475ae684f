"""Results on stdout."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Summary
from dgtp_launch.spec.files.units import format_bandwidth, format_seconds, format_size
from dgtp_launch.spec.plan import Plan
from dgtp_launch.spec.shape import Placement

if TYPE_CHECKING:
    from dgtp_launch.planner.scenarios import Comparison

_SCHEDULERS = {"dgtp": "DGTP", "distdgl": "DistDGL", "omcoflow": "OMCoflow", "mrtf": "MRTF"}


def _table(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=None, pad_edge=False, show_header=any(headers))
    for header in headers:
        table.add_column(header, overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console()
    if not console.is_terminal:
        console.width = 10_000  # one row stays one line, for grep
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _placement(hosts: Sequence[str], placement: Placement) -> None:
    rows = [
        (name, " ".join(task for task, at in placement.items() if at == i)) for i, name in enumerate(hosts)
    ]
    _table(("Host", "Tasks"), rows)
    print()


def _resting(samplers: Sequence[str]) -> list[tuple[str, str]]:
    reason = "there is no room where their turns would pay, so the other samplers take them"
    return [("Resting", f"{' '.join(samplers)}: {reason}")] if samplers else []


def show_summary(summary: Summary) -> None:
    print()
    hosts = [
        (host, summary.shaping[host], " ".join(tasks)) for host, tasks in summary.tasks_by_host().items()
    ]
    _table(("Host", "Shaping", "Placement"), hosts)
    print()
    folder = RunFolder(Path(summary.folder))
    lines = [("Data", summary.dataset + (" (generated)" if summary.generated else "")), *summary.headlines()]
    lines += _resting(summary.resting)
    if summary.bottleneck:
        lines.append(("Bottleneck", summary.bottleneck))
    if summary.status == "profiled":
        lines.append(("Next", f"dgtp-launch plan {shlex.quote(str(folder))}"))
    kept = (
        folder.report,
        folder.profile if summary.status == "profiled" else folder.model,
        folder.predictions,
    )
    lines.append(("Files", f"{folder}: {', '.join(path.name for path in kept if path.exists())}"))
    _table(("", ""), lines)


def show_plan(plan: Plan, saved: Path | None) -> None:
    _placement(plan.hosts, plan.placement)
    seconds, colocated = plan.prediction.seconds_per_iteration, plan.colocated_seconds_per_iteration
    scope = "any placement in which these samplers rest" if plan.resting else "any placement"
    lines = [
        ("Simulated", f"{format_seconds(seconds)} per iteration"),
        ("Co-located", f"{format_seconds(colocated)}; this plan is {colocated / seconds:.2f} times as fast"),
        ("Lower bound", f"{format_seconds(plan.lower_bound_seconds_per_iteration)} for {scope}"),
        *_resting(plan.resting),
        ("Bottleneck", plan.prediction.bottleneck),
        ("Search", f"{plan.search_steps:,} steps in {format_seconds(plan.search_seconds)}"),
        ("Saved", str(saved) if saved else "no: the run has a plan.json already; give --out PLAN.json"),
    ]
    _table(("", ""), lines)


def show_comparison(comparison: "Comparison") -> None:
    _placement([host.name for host in comparison.hosts], comparison.placement)
    ours = comparison.makespans["dgtp"]
    rows = [
        (_SCHEDULERS[name], format_seconds(seconds), "" if name == "dgtp" else f"{1 - ours / seconds:.0%}")
        for name, seconds in comparison.makespans.items()
    ]
    rows.append(("Lower bound", format_seconds(comparison.lower_bound), ""))
    _table(("Simulated", f"{comparison.iterations:,} iterations", "DGTP saves"), rows)
    print(f"\n{comparison.bottleneck}")
    print(
        f"The search took {comparison.search_steps:,} steps in {format_seconds(comparison.search_seconds)}."
    )


def _yes_or_no(value: bool) -> str:
    return "yes" if value else "no"


_HOST_FACTS: tuple[tuple[str, str, Callable[[Any], str]], ...] = (
    ("Host", "name", str),
    ("SSH", "ssh", _yes_or_no),
    ("Python", "python_version", str),
    ("Versions", "versions", lambda versions: "\n".join(f"{k} {v}" for k, v in versions.items())),
    ("NIC", "iface", str),
    ("In", "in_bytes_per_second", format_bandwidth),
    ("Out", "out_bytes_per_second", format_bandwidth),
    ("tc", "tc", _yes_or_no),
    ("CPUs", "cpus", "{:g}".format),
    ("Memory", "memory_bytes", format_size),
    ("GPUs", "gpus", str),
    ("Slots", "slots", str),
    ("Disk", "disk_free_bytes", format_size),
)


def show_hosts(rows: Sequence[Mapping[str, Any]]) -> None:
    known = [fact for fact in _HOST_FACTS if any(row.get(fact[1]) is not None for row in rows)]
    cells = [["-" if row.get(key) is None else show(row[key]) for _, key, show in known] for row in rows]
    _table([header for header, _, _ in known], cells)
    for row in rows:
        for text in row["problems"] + row["notes"]:
            print(f"\n{text}")
