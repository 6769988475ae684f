"""What the benchmarks of real runs share: a testbed, a timed run of the command, and Markdown tables."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

from dgtp_launch.spec.files.stored import default_data_dir
from tests.running import Launcher, on, records, summary_of
from tests.testbed import Testbed, testbed

GRAPH = "synthetic:products@0.1"
UNLIMITED = "unlimited,unlimited,unlimited,unlimited"
UNEVEN = "500mbit,500mbit,100mbit,100mbit"
SLOW = "100mbit,100mbit,20mbit,20mbit"

Result = dict[str, Any]


@contextmanager
def hosts_with(links: str, folder: Path | None = None) -> Iterator[Testbed]:
    """By default always in the same folder, so that a partition is staged once."""
    with testbed(folder or default_data_dir() / "benchmark-hosts", links) as bed:
        yield bed


def stolen_since(before: Any) -> float:
    """On a virtual machine: the share of the CPU time asked for that the hypervisor withheld."""
    spent = {kind: seconds - getattr(before, kind) for kind, seconds in psutil.cpu_times()._asdict().items()}
    return spent["steal"] / (sum(spent.values()) - spent["idle"] - spent["iowait"])


def run_ours(bed: Testbed, *flags: object) -> Result:
    """The run's summary. Its times are moved to count from the command, as the peer's do."""
    cpu_before = psutil.cpu_times()
    with tempfile.TemporaryDirectory() as scratch:
        out, started = Path(scratch, "run"), time.monotonic()
        with Launcher(out, *on(bed), "--batch-size", 300, "--skip-test", *flags) as launcher:
            launcher.wait_for(lambda: "Staging..." in launcher.printed)
            staging_began = time.monotonic()
            launcher.wait_for(lambda: "Shaping on" in launcher.printed)
            staging_seconds = time.monotonic() - staging_began
            launcher.wait_for(lambda: records(out, "iteration"))
            first = time.monotonic() - started
            launcher.finish(seconds=24 * 3600)
        result = summary_of(out) | {"usage": records(out, "usage"), "epochs": records(out, "epoch")}
        result |= {"stages": records(out, "stage"), "staging_seconds": staging_seconds}
        result["iterations"] = len(records(out, "iteration"))
    for epoch in result["epochs"]:
        epoch["seconds"] += first - result["seconds_to_first_iteration"]
    result |= {"seconds_to_first_iteration": first, "seconds_total": time.monotonic() - started}
    result["stolen"] = stolen_since(cpu_before)
    outcome = f"{result['seconds_per_iteration']:.3f} s, {result['stolen']:.0%} stolen, {where(result)}"
    log(f"{' '.join(map(str, flags))}: {outcome}")
    return result


def warm_up(dataset: str) -> None:
    """Partition, stage and compile the simulator, which a second run would not repeat."""
    subprocess.run(
        [sys.executable, "-m", "dgtp_launch", "partition", "--dataset", dataset, "--parts", "4"],
        check=True,
        stdout=sys.stderr,
    )
    with hosts_with(UNLIMITED) as bed:
        run_ours(bed, "--dataset", dataset, "--epochs", 1, "--fanout", 1, "--batch-size", 4000, "--hidden", 8)


def where(result: Result) -> str:
    """Per host, how many workers, working samplers and parameter servers it has: "w1 s2 p1 / w1 s2"."""
    working = {task: host for task, host in result["placement"].items() if task not in result["resting"]}
    return " / ".join(
        " ".join(
            f"{role[0]}{count}"
            for role in ("worker", "sampler", "ps")
            if (count := sum(task.startswith(role) and at == host for task, at in working.items()))
        )
        or "-"
        for host in result["shaping"]
    )


def log(text: str) -> None:
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


def table(title: str, headers: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [headers, ["---"] * len(headers), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)


def keep(results: object, path: Path | None) -> None:
    if path:
        path.write_text(json.dumps(results))
