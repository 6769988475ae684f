"""What `check` prints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dgtp_launch.cli.table import print_table
from dgtp_launch.spec.files.units import format_bandwidth, format_size


def _yes_or_no(value: bool) -> str:
    return "yes" if value else "no"


_HOST_FACTS: tuple[tuple[str, str, Callable[[Any], str]], ...] = (
    ("Host", "name", str),
    ("SSH", "ssh", _yes_or_no),
    ("srun", "srun", _yes_or_no),
    ("Python", "python_version", str),
    ("Versions", "versions", lambda versions: "\n".join(f"{k} {v}" for k, v in versions.items())),
    ("NIC", "iface", str),
    ("In", "in_bytes_per_second", format_bandwidth),
    ("Out", "out_bytes_per_second", format_bandwidth),
    ("Round trip", "latency_seconds", lambda seconds: f"{seconds * 1000:.2f} ms"),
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
    print_table([header for header, _, _ in known], cells)
    for row in rows:
        for text in row["problems"] + row["notes"]:
            print(f"\n{text}")
