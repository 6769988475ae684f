"""The report's charts of the hosts: their use over time, and a timeline of their tasks."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dgtp_launch.report.drawing import BLUE, GREY, ORANGE, as_svg, averaged
from dgtp_launch.report.metrics import Record
from dgtp_launch.report.trace import TracedSpan
from dgtp_launch.spec.shape import ROLES, Task

_MOST_HOSTS, _MOST_ROWS, _TIMELINE_ITERATIONS = 10, 60, 4
_ITERATION_COLOURS = (BLUE, ORANGE, "#059669", "#9333ea")


def _series(records: Sequence[Record], key: str, scale: float, breaks: Sequence[Record]) -> np.ndarray:
    """Times and values. The line is interrupted at each of `breaks`."""
    means = averaged([(record["seconds"], record[key] * scale) for record in records])
    gaps = np.searchsorted(means[:, 0], [record["seconds"] for record in breaks])
    return np.insert(means, gaps, np.nan, axis=0).T


def _time_axis(axes: Axes, title: str, stages: Sequence[Record]) -> None:
    axes.set(title=title, xlabel="seconds")
    left, right = axes.get_xlim()
    for stage in stages:
        if stage["text"] == "Training" and left < stage["seconds"] < right:
            axes.axvline(stage["seconds"], color=GREY, linestyle=":", linewidth=1)


@as_svg
def usage(samples: list[Record], stages: list[Record]) -> Figure | None:
    by_host = defaultdict(list)
    for sample in samples:
        by_host[sample["host"]].append(sample)
    if not by_host:
        return None
    busiest = sorted(by_host, key=lambda host: -sum(each["sent_bytes_per_second"] for each in by_host[host]))
    hosts = [host for host in by_host if host in busiest[:_MOST_HOSTS]]
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = (
        ("Sent, Mbit/s", "sent_bytes_per_second", 8e-6),
        ("Received, Mbit/s", "received_bytes_per_second", 8e-6),
        ("CPU cores in use", "cpus", 1),
    )
    for axes, (title, key, scale) in zip(figure.subplots(1, 3), panels, strict=True):
        lines = [
            axes.plot(*_series(by_host[host], key, scale, stages), marker=".", markersize=3)[0]
            for host in hosts
        ]
        axes.set_ylim(bottom=0)
        _time_axis(axes, title, stages)
    figure.legend(lines, hosts, loc="outside lower center", ncols=5)
    return figure


def _row(span: TracedSpan) -> tuple[str, int, int, str]:
    """Sorts each host's tasks in the order of the data, with what arrives above the work on it."""
    task = Task.named(span.task)
    label = f"{span.kind} → {span.task}" if span.source else span.task
    return span.host, ROLES.index(task.role), 2 * task.number + (span.source is None), label


@as_svg
def timeline(spans: list[TracedSpan]) -> Figure | None:
    updated = {span.iteration: span.end_seconds for span in spans if span.kind == "update"}
    if not updated:
        return None
    # The stretch of median length is typical: it has neither the warm-up nor a validation in it.
    iterations = sorted(updated)
    starts = range(max(1, len(iterations) - _TIMELINE_ITERATIONS + 1))
    stretches = [iterations[start : start + _TIMELINE_ITERATIONS] for start in starts]
    shown = sorted(stretches, key=lambda each: updated[each[-1]] - updated[each[0]])[len(stretches) // 2]
    colours = dict(zip(shown, _ITERATION_COLOURS, strict=False))
    rows = defaultdict(list)
    for span in spans:
        if span.iteration in colours and span.kind != "requests":
            rows[_row(span)].append(span)
    order = sorted(rows)[:_MOST_ROWS]
    origin = min(span.start_seconds for row in order for span in rows[row])
    figure = Figure(figsize=(10, 0.9 + 0.17 * len(order)), layout="constrained")
    axes = figure.subplots()
    for line, row in enumerate(order):
        height = 0.35 if rows[row][0].source else 0.8
        bars = [(span.start_seconds - origin, span.end_seconds - span.start_seconds) for span in rows[row]]
        tints = [colours[span.iteration] for span in rows[row]]
        axes.broken_barh(bars, (line - height / 2, height), color=tints, linewidth=0.4, alpha=0.85)
        if line == 0 or order[line - 1][0] != row[0]:
            axes.axhline(line - 0.5, color=GREY, linewidth=0.6)
            axes.text(1.005, line, row[0], transform=axes.get_yaxis_transform(), va="center", weight="bold")
    axes.set_yticks(range(len(order)), [row[-1] for row in order], fontsize=8)
    axes.tick_params(axis="y", length=0)
    axes.set(ylim=(len(order) - 0.5, -0.6), xlabel="seconds")
    key = [Patch(color=colour, label=f"iteration {iteration + 1}") for iteration, colour in colours.items()]
    figure.legend(handles=key, loc="outside upper center", ncols=len(key))
    return figure
