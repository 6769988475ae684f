"""Kill something at random, again and again, and check that a run loses nothing and leaves nothing.

As root: .venv/bin/python -m scripts.soak [--kills 50] [--seed 0]
"""

import argparse
import math
import os
import random
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from dgtp_launch.run.checkpoints import load_checkpoint
from dgtp_launch.spec.progress import Progress
from tests.running import Launcher, assert_clean, cli, on, records, summary_of, train, write_graph
from tests.testbed import Testbed, testbed

DEADLINE_SECONDS = 30
# A task's death restarts the job in place. Any other ends the launcher, and the soak resumes it.
VICTIMS = {"task": 14, "launcher": 2, "agent": 1, "zygote": 1, "ssh": 1, "shaping helper": 1}


class Strict(Progress):
    def note(self, text: str) -> None:
        raise AssertionError(text)  # the only note is about a damaged checkpoint


def saved_updates(out: Path) -> int:
    checkpoint = load_checkpoint(out / "checkpoints", Strict())
    return checkpoint.history.updates if checkpoint else 0


def pick(kind: str, launcher: Launcher, chance: random.Random) -> psutil.Process:
    task = launcher.task(chance.choice(sorted({record["task"] for record in records(launcher.out, "task")})))
    zygote, own = task.parent(), psutil.Process(launcher.process.pid)
    if not (zygote and (agent := zygote.parent())) or zygote.pid == 1:
        raise psutil.NoSuchProcess(task.pid)
    (helper,) = (child for child in agent.children() if child != zygote)
    processes = (task, own, agent, zygote, chance.choice(own.children()), helper)
    return dict(zip(VICTIMS, processes, strict=True))[kind]


def kill_one(kind: str, launcher: Launcher, chance: random.Random) -> None:
    """Between two legs there is no task to pick, so this may take a few tries."""
    while True:
        assert launcher.process.poll() is None, launcher.printed
        time.sleep(chance.uniform(0, 1.5))
        with suppress(psutil.NoSuchProcess):
            pick(kind, launcher, chance).kill()
            return


def count(launcher: Launcher, kind: str) -> int:
    return len(records(launcher.out, kind))


def torment(bed: Testbed, out: Path, job: list[object], kinds: list[str], chance: random.Random) -> None:
    saved = 0
    while kinds:
        started = len(records(out, "task"))
        with Launcher(out, *job) as launcher:
            while kinds:
                launcher.wait_for(lambda started=started: count(launcher, "task") > started)
                kind, before = kinds.pop(), count(launcher, "restart") + count(launcher, "stage")
                kill_one(kind, launcher, chance)
                if kind != "task":
                    break
                # A task that dies just as its leg ends needs no restart.
                launcher.wait_for(lambda n=before: count(launcher, "restart") + count(launcher, "stage") > n)
            if kind in ("task", "shaping helper"):  # training goes on without the helper
                launcher.process.terminate()
            launcher.process.wait(DEADLINE_SECONDS)
            assert "Traceback" not in launcher.printed, launcher.printed
        assert_clean(bed)
        earlier, saved = saved, saved_updates(out)
        assert earlier <= saved, "a checkpoint was lost"
        print(
            f"After a killed {kind}: clean, {saved} iterations saved, {len(kinds)} kills to go.", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance = random.Random(options.seed)
    kinds = chance.choices(list(VICTIMS), list(VICTIMS.values()), k=options.kills)
    with tempfile.TemporaryDirectory() as scratch, testbed(Path(scratch, "bed"), "1gbit,200mbit") as bed:
        os.environ["DGTP_DATA_DIR"], out = scratch, Path(scratch, "run")
        job = [
            *on(bed),
            "--dataset",
            write_graph(Path(scratch, "graph.npz")),
            "--batch-size",
            4,
            "--hidden",
            32,
        ]
        job += ["--parameter-servers", 2, "--checkpoint-seconds", 0.2, "--max-restarts", options.kills]
        torment(bed, out, [*job, "--epochs", 100_000], kinds.copy(), chance)
        epochs = len(records(out, "epoch")) + 2
        cli("--resume", out, "--epochs", epochs)
        undisturbed = train(Path(scratch, "undisturbed"), *job, "--epochs", epochs)
        pairs = zip(summary_of(out)["epoch_losses"], undisturbed["epoch_losses"], strict=True)
        assert all(math.isclose(ours, theirs, rel_tol=1e-4) for ours, theirs in pairs), "the losses differ"
        assert_clean(bed)
    print(f"Killed {dict(Counter(kinds))}. All {epochs} epochs' losses equal an undisturbed run's.")


if __name__ == "__main__":
    main()
