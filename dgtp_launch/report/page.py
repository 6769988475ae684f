"""report.html: one self-contained page about a run."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import read_metrics
from dgtp_launch.report.outcomes import Outcomes
from dgtp_launch.report.summary import FlowUse, Summary
from dgtp_launch.report.trace import read_trace
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load, replacing
from dgtp_launch.spec.files.units import format_bandwidth, format_seconds, format_size

_MOST_FLOWS = 12


def _busiest_flows(summary: Summary) -> list[FlowUse]:
    return sorted(summary.flows, key=lambda flow: -flow.bytes_per_iteration)[:_MOST_FLOWS]


def _contest(summary: Summary) -> list[tuple[str, float, float]]:
    """The model and then its baselines: a name, a score and the length of its bar, from 0 to 1."""
    ours = summary.test_score if summary.baselines else summary.valid_score
    if ours is None or not (baselines := summary.baselines or summary.valid_baselines):
        return []
    scores = {"this model": ours, **baselines}
    longest = max(*scores.values(), 1e-12)
    return [(name, score, max(0, score) / longest) for name, score in scores.items()]


def write_report(folder: RunFolder) -> None:
    # Both take a while to import, and are not needed until the run is over.
    import jinja2

    from dgtp_launch.report import host_charts, model_charts

    summary = load(Summary, folder.summary)
    outcomes = Outcomes()
    with suppress(InputError):  # a run from before there was this file has none
        outcomes = outcomes if summary.test_score is None else load(Outcomes, folder.outcomes)
    records: defaultdict[str, list[Any]] = defaultdict(list)
    for record in read_metrics(folder.metrics):
        records[record["type"]].append(record)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dgtp_launch.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters.update(seconds=format_seconds, size=format_size, bandwidth=format_bandwidth)
    page = templates.get_template("page.html").render(
        summary=summary,
        uses={host.name: host for host in summary.hosts},
        flows=_busiest_flows(summary),
        moves=records["move"],
        restarts=records["restart"],
        contest=_contest(summary),
        outcomes=outcomes,
        learning=model_charts.learning(records["iteration"], summary),
        residuals=model_charts.residuals(outcomes.residuals),
        links=model_charts.links(outcomes),
        usage=host_charts.usage(records["usage"], records["stage"]),
        timeline=host_charts.timeline(read_trace(folder.trace)),
    )
    with replacing(folder.report) as file:
        file.write(page.encode())
