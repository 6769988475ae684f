"""report.html: one self-contained page about a run."""

from collections import defaultdict
from typing import Any

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import read_metrics
from dgtp_launch.report.summary import FlowUse, Summary
from dgtp_launch.report.trace import read_trace
from dgtp_launch.spec.files.stored import load, replacing
from dgtp_launch.spec.files.units import format_bandwidth, format_seconds, format_size

_MOST_FLOWS = 12


def _busiest_flows(summary: Summary) -> list[FlowUse]:
    return sorted(summary.flows, key=lambda flow: -flow.bytes_per_iteration)[:_MOST_FLOWS]


def write_report(folder: RunFolder) -> None:
    # Both take a while to import, and are not needed until the run is over.
    import jinja2

    from dgtp_launch.report import charts

    summary = load(Summary, folder.summary)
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
        learning=charts.learning(records["iteration"], records["epoch"], records["stage"], summary.metric),
        usage=charts.usage(records["usage"], records["stage"]),
        timeline=charts.timeline(read_trace(folder.trace)),
    )
    with replacing(folder.report) as file:
        file.write(page.encode())
