"""Does a run follow a link that slows down, and does it stay put when nothing changes?

As root: .venv/bin/python -m scripts.benchmarks.drift [drop] [calm]
"""

import argparse
import shlex
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

from scripts.benchmarks.harness import log, table
from tests.faults import await_training, latest, texts
from tests.running import Launcher, on, records
from tests.testbed import Testbed, testbed

FAST, SLOW = "500mbit", "20mbit"
WARM_UP_ITERATIONS = 3


def iteration_times(launcher: Launcher) -> list[float]:
    return [record["seconds"] for record in records(launcher.out, "iteration")]


def watch(launcher: Launcher, seconds: float) -> None:
    time.sleep(seconds)
    assert launcher.process.poll() is None, launcher.printed


def pace(launcher: Launcher) -> float:
    """Seconds per iteration over one whole epoch from now on, so with exactly one validation in it."""
    before = len(iteration_times(launcher)) + WARM_UP_ITERATIONS
    length = 1 + max(record["step"] for record in records(launcher.out, "iteration"))
    while len(times := iteration_times(launcher)) <= before + length:
        watch(launcher, 0.5)
    return (times[before + length] - times[before]) / length


def stop(launcher: Launcher) -> None:
    launcher.process.terminate()
    launcher.finish(143)


def moves(launcher: Launcher) -> list[str]:
    return [text for text in texts(launcher.out, "move") if "Moving" in text]


def drop(bed: Testbed, scratch: Path, job: list[object], keep: Path | None) -> None:
    with Launcher(scratch / "drop", *on(bed), *job) as launcher:
        await_training(launcher)
        before = pace(launcher)
        tasks = {record["task"] for record in records(launcher.out, "task")}
        ((busiest, _),) = Counter(latest(launcher.out, task)["host"] for task in sorted(tasks)).most_common(1)
        bed.set_rate(index := bed.addresses.index(busiest), SLOW)
        dropped = time.monotonic()
        log(f"{before:.3f} s per iteration. {busiest} drops to {SLOW}.")
        while "Links have changed" not in launcher.printed and time.monotonic() - dropped < 180:
            watch(launcher, 0.5)
        assert not records(launcher.out, "restart"), launcher.printed
        await_training(launcher)
        recovery_seconds, after = time.monotonic() - dropped, pace(launcher)
        stop(launcher)
    log("\n".join(texts(launcher.out, "move")) or "It never reacted.")
    if keep:
        shutil.copytree(launcher.out, keep)
    lines = bed.hosts_file.read_text().splitlines()
    lines[index] = lines[index].replace(FAST, SLOW)
    (hosts := scratch / "slowed.txt").write_text("\n".join(lines))
    with Launcher(scratch / "fresh", "--hosts", hosts, "--ssh-config", bed.ssh_config, *job) as launcher:
        await_training(launcher)
        fresh = pace(launcher)
        stop(launcher)
    bed.set_rate(index, FAST)
    table(
        f"The busiest host's link drops from {FAST} to {SLOW}; seconds per iteration",
        ["Before", "Training again after", "Then", "A fresh plan", "Ratio"],
        [
            [
                f"{before:.3f}",
                f"{recovery_seconds:.0f} s",
                f"{after:.3f}",
                f"{fresh:.3f}",
                f"{after / fresh:.2f}",
            ]
        ],
    )


def calm(bed: Testbed, scratch: Path, job: list[object], minutes: float) -> None:
    with Launcher(scratch / "calm", *on(bed), *job) as launcher:
        await_training(launcher)
        watch(launcher, 60 * minutes)
        stop(launcher)
    row = [
        minutes,
        len(iteration_times(launcher)),
        launcher.printed.count("was predicted."),
        len(moves(launcher)),
    ]
    table("Undisturbed", ["Minutes", "Iterations", "Links measured again", "Moves"], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="drop, calm, or by default both")
    parser.add_argument("--dataset", default="synthetic:products@0.02")
    parser.add_argument("--minutes", type=float, default=10, help="of the undisturbed run")
    parser.add_argument("--keep", type=Path, help="copy the disturbed run's folder here")
    # With a cache the graph would soon be on every host, and a slow link would matter little.
    parser.add_argument("--flags", default="--cache off", help="further flags of the job")
    options = parser.parse_args()
    if unknown := set(options.parts) - {"drop", "calm"}:
        parser.error(f"There is no part {unknown.pop()}. Choose drop or calm.")
    job = ["--dataset", options.dataset, "--batch-size", 100, "--epochs", 100_000, "--profile-iterations", 20]
    job += shlex.split(options.flags)
    with tempfile.TemporaryDirectory() as scratch, testbed(Path(scratch, "bed"), [FAST] * 4) as bed:
        if "drop" in options.parts or not options.parts:
            drop(bed, Path(scratch), job, options.keep)
        if "calm" in options.parts or not options.parts:
            calm(bed, Path(scratch), job, options.minutes)


if __name__ == "__main__":
    main()
