"""trace.json, in the Trace Event format that Perfetto opens: a process per host, a track per activity."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from dgtp_launch.spec.files.stored import replacing
from dgtp_launch.spec.leg import Span
from dgtp_launch.spec.shape import Placement

_MOST_SPANS = 20_000


class TracedSpan(NamedTuple):
    host: str
    task: str
    kind: str
    source: str | None
    iteration: int
    start_seconds: float
    end_seconds: float


def write_trace(path: Path, spans: list[Span], placement: Placement, hosts: list[str], origin: float) -> None:
    events: list[dict[str, Any]] = [
        {"ph": "M", "name": "process_name", "pid": index + 1, "args": {"name": name}}
        for index, name in enumerate(hosts)
    ]
    tracks: dict[str, list[float]] = {}  # when each lane of a track is free; spans in a lane may not overlap
    track_ids: dict[tuple[str, int], int] = {}
    for span in sorted(spans, key=lambda span: span.start)[:_MOST_SPANS]:
        pid = placement[span.task] + 1
        name = f"{span.task} {span.kind}" + (f" from {span.source}" if span.source else "")
        lanes = tracks.setdefault(name, [])
        lane = next((i for i, free in enumerate(lanes) if free <= span.start), len(lanes))
        lanes[lane : lane + 1] = [span.end]
        if (name, lane) not in track_ids:
            tid = track_ids[name, lane] = len(hosts) + 1 + len(track_ids)
            events.append({"ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": {"name": name}})
        start, end = round((span.start - origin) * 1e6), round((span.end - origin) * 1e6)
        details = {"task": span.task, "iteration": span.iteration}
        details |= {"source": span.source, "bytes": span.size_bytes} if span.source else {}
        where = {"pid": pid, "tid": track_ids[name, lane], "ts": start, "dur": end - start}
        events.append({"ph": "X", "name": span.kind, **where, "args": details})
    with replacing(path) as file:
        file.write(
            json.dumps({"metadata": {"version": 1}, "traceEvents": events}, separators=(",", ":")).encode()
        )


def read_trace(path: Path) -> list[TracedSpan]:
    """Empty if the run wrote no trace."""
    try:
        events = json.loads(path.read_bytes())["traceEvents"]
    except (OSError, ValueError, KeyError):
        return []
    hosts = {event["pid"]: event["args"]["name"] for event in events if event["name"] == "process_name"}
    return [
        TracedSpan(
            hosts[event["pid"]],
            event["args"]["task"],
            event["name"],
            event["args"].get("source"),
            event["args"]["iteration"],
            event["ts"] / 1e6,
            (event["ts"] + event["dur"]) / 1e6,
        )
        for event in events
        if event["ph"] == "X"
    ]
