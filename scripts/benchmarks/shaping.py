"""Print, as Markdown, the rates that shaping achieves on the testbed and what an update costs. Needs root."""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.shaping.traffic import FAN_IN, FAN_OUT, LINKS_MBIT, MBIT, MIXED, run_pattern, traffic_on
from tests.testbed import Testbed, testbed

MODES = ["tc-strict", "pacing", "tc", "off"]
PATTERNS = {
    ("Fan-in",): FAN_IN,
    ("Fan-out",): FAN_OUT,
    ("Mixed", "Mixed, after one flow has ended"): MIXED,
}
UPDATE_REPEATS = 30


def table(title: str, header: list[str], rows: list[list[str]]) -> None:
    lines = [f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]]
    print(title, "", *lines, "", sep="\n", flush=True)


def patterns(bed: Testbed) -> None:
    rows = []
    for names, flows in PATTERNS.items():
        phases_by_mode = [run_pattern(bed, mode, flows) for mode in MODES]
        for name, *phases in zip(names, *phases_by_mode, strict=True):
            rows.append([name, *(f"{min(each.values()):.2f} to {max(each.values()):.2f}" for each in phases)])
    links = ", ".join(map(str, LINKS_MBIT))
    title = f"Measured rate over OES rate, from the lowest flow to the highest, on links of {links} Mbit/s:"
    table(title, ["Pattern", *(f"`{mode}`" for mode in MODES)], rows)


def speeds(bed: Testbed) -> None:
    rows = []
    for mbit in (10, 100, 1000, 5000):
        with traffic_on(bed, "tc", [mbit, 4 * mbit, 4 * mbit], [(0, 1), (2, 0)]) as traffic:
            traffic.start()
            rows.append([str(mbit), *(f"{rate / MBIT:.4g}" for rate in traffic.measure().values())])
    title = "One flow each way under `tc`, on a link that nothing else limits, in Mbit/s:"
    table(title, ["Stated bandwidth", "Out", "In"], rows)


def updates(bed: Testbed) -> None:
    rows = []
    for count in (1, 10, 100):
        with traffic_on(bed, "tc-strict", [1000, 1000], [(0, 1)] * count) as traffic:
            node = traffic.nodes[0]
            start = time.perf_counter()
            node("set_connections", traffic.connections[0])
            building_seconds = time.perf_counter() - start
            rates = [[(flow, MBIT + repeat) for flow in range(count)] for repeat in range(UPDATE_REPEATS)]
            costs = [node("time_update", each) for each in rates]
        medians = [statistics.median(column) for column in zip(*costs, strict=True)]
        rows.append([str(count), *(f"{seconds * 1000:.3g}" for seconds in [*medians, building_seconds])])
    title = f"The cost of a `tc-strict` update (median of {UPDATE_REPEATS}) and of a new tree, in ms:"
    table(
        title,
        ["Connections", "The caller waits", "Until the kernel has the rates", "Building the tree"],
        rows,
    )


def main() -> None:
    if os.geteuid() != 0:
        sys.exit("The testbed needs root. Run this with sudo.")
    with tempfile.TemporaryDirectory() as folder:
        with testbed(Path(folder, "uneven"), [f"{mbit}mbit" for mbit in LINKS_MBIT]) as bed:
            patterns(bed)
        with testbed(Path(folder, "unlimited"), ["unlimited"] * 3) as bed:
            speeds(bed)
            updates(bed)


if __name__ == "__main__":
    main()
