"""Running dgtp-launch on a testbed, with today's Python or another installation's, and watching it."""

import itertools
import json
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import psutil

from tests.running import records, summary_of
from tests.testbed import Testbed

Result = dict[str, Any]
POLL_SECONDS = 0.1


def log(text: str) -> None:
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


def _busy_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.nice + times.system + times.irq + times.softirq


def stolen_since(before: Any) -> float:
    """On a virtual machine: the share of the CPU time asked for that the hypervisor withheld."""
    spent = {kind: seconds - getattr(before, kind) for kind, seconds in psutil.cpu_times()._asdict().items()}
    return spent["steal"] / (sum(spent.values()) - spent["idle"] - spent["iowait"])


def call(
    bed: Testbed, words: Sequence[object], watch: Callable[[int, str], None], python: str = sys.executable
) -> str:
    """What the command printed. `watch` is given its process id and its output so far, again and again."""
    with tempfile.TemporaryDirectory() as scratch:
        hosts, printed = Path(scratch, "hosts.txt"), Path(scratch, "printed")
        chosen = f"python={shlex.quote(python)}"
        hosts.write_text(re.sub(r"python=('[^']*'|\S+)", lambda _: chosen, bed.hosts_file.read_text()))
        command = [python, "-m", "dgtp_launch", *words, "--hosts", hosts, "--ssh-config", bed.ssh_config]
        with printed.open("w") as file:
            # Not from this checkout's folder, where another installation's Python would import today's code.
            process = subprocess.Popen(
                list(map(str, command)), cwd=scratch, stdin=subprocess.DEVNULL, stdout=file, stderr=file
            )
        try:
            while process.poll() is None:
                watch(process.pid, printed.read_text(errors="replace"))
                time.sleep(POLL_SECONDS)
        finally:
            process.kill()
            process.wait()
        if process.returncode:
            raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{printed.read_text()[-3000:]}")
        return printed.read_text()


class _Course:
    """When a run printed its milestones and logged its iterations, in seconds from the command."""

    def __init__(self, out: Path) -> None:
        self._metrics, self._read_bytes, self._started = out / "metrics.jsonl", 0, time.monotonic()
        self._seen: set[tuple[int, int]] = set()
        self.began = time.time()
        self.printed_at: dict[str, float] = {}
        self.steps: list[Result] = []

    def seconds(self) -> float:
        return time.monotonic() - self._started

    def watch(self, _: int, printed: str) -> None:
        for text in ("Staging...", "Shaping on"):
            if text in printed:
                self.printed_at.setdefault(text, self.seconds())
        if not self._metrics.exists() or (size := self._metrics.stat().st_size) == self._read_bytes:
            return
        self._read_bytes, content = size, self._metrics.read_bytes()
        if lines := re.findall(rb'^\{"type": "iteration".*\}\n', content, re.MULTILINE):
            last = json.loads(lines[-1])
            if (place := (last["epoch"], last["step"])) not in self._seen:
                self._seen.add(place)
                self.steps.append(last | {"at": self.seconds(), "busy": _busy_seconds()})

    def cpu_seconds_by_epoch(self) -> list[float]:
        """The whole machine's per iteration, so with every thread, the kernel and the launcher."""
        epochs = (list(steps) for _, steps in itertools.groupby(self.steps, lambda step: step["epoch"]))
        return [(s[-1]["busy"] - s[0]["busy"]) / (s[-1]["step"] - s[0]["step"]) for s in epochs if s[1:]]


def run_ours(
    bed: Testbed,
    *flags: object,
    python: str = sys.executable,
    command: str = "run",
    out: Path | None = None,
    test: bool = False,
) -> Result:
    """The run's summary. Its times are moved to count from the command, as the peer's do."""
    cpu_before = psutil.cpu_times()
    with tempfile.TemporaryDirectory() as scratch:
        course = _Course(out := out or Path(scratch, "run"))
        words = [command, "--batch-size", 300, *([] if test else ["--skip-test"]), *flags, "--out", out]
        printed = call(bed, words, course.watch, python)
        course.watch(0, printed)
        result = summary_of(out) | {"usage": records(out, "usage"), "epochs": records(out, "epoch")}
        result |= {"stages": records(out, "stage"), "iterations": len(records(out, "iteration"))}
        tested_at = (out / "predictions.npz").stat().st_mtime - course.began if test else 0
    first, staged = course.steps[0]["at"], course.printed_at.get("Shaping on", 0)
    for record in (*result["epochs"], *result["stages"], *result["usage"]):
        record["seconds"] += first - result["seconds_to_first_iteration"]
    if test and "seconds_testing" not in result:  # the release does not state it
        result["seconds_testing"] = tested_at - result["stages"][-1]["seconds"]
    return result | {
        "flags": list(map(str, flags)),
        "printed": printed,
        "staging_seconds": staged - course.printed_at.get("Staging...", staged),
        "seconds_to_first_iteration": first,
        "seconds_to_last_iteration": course.steps[-1]["at"],
        "seconds_total": course.seconds(),
        "machine_cpu_seconds_by_epoch": course.cpu_seconds_by_epoch(),
        "stolen": stolen_since(cpu_before),
    }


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
