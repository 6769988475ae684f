"""metrics.jsonl: one JSON object a line, written as the run goes."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dgtp_launch.spec.files.stored import replacing

Record = dict[str, Any]
_HEADER = {"type": "header", "version": 1}


def _line(record: Record) -> bytes:
    return json.dumps(record).encode() + b"\n"


def read_metrics(path: Path) -> Iterator[Record]:
    with suppress(FileNotFoundError), path.open("rb") as file:
        for line in file:
            with suppress(ValueError):  # a killed launcher may leave half a line
                yield json.loads(line)


def append_metric(path: Path, kind: str, **fields: Any) -> None:
    with path.open("ab") as file:
        file.write(_line({"type": kind, **fields}))


def rewind_metrics(path: Path, epochs_done: int, step: int) -> None:
    """Start the file, or drop from it the iterations that come after the checkpoint and will be redone."""
    with replacing(path) as file:
        file.write(_line(_HEADER))
        for record in read_metrics(path):
            redone = "epoch" in record and (record["epoch"], record.get("step", step)) >= (epochs_done, step)
            if record["type"] != "header" and not redone:
                file.write(_line(record))
