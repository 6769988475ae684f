"""Break something at random, again and again, and check that a run loses nothing and leaves nothing.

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

from dgtp_launch.run.checkpoints.files import load_checkpoint, load_history
from dgtp_launch.spec.progress import Progress
from tests.faults import assert_only_sessions_left, latest, stalling, texts
from tests.running import Launcher, assert_clean, cli, on, records, summary_of, train, write_graph
from tests.testbed import Testbed, testbed

DEADLINE_SECONDS = 60
HOSTS = 3
# Only after a killed launcher or shaping helper is the run stopped, checked and resumed.
FAULTS = {"task": 10, "link": 3, "agent": 1, "zygote": 1, "ssh": 1, "launcher": 1, "shaping helper": 1}
HOST_FAULTS = ("link", "agent", "zygote", "ssh")


class Strict(Progress):
    def note(self, text: str) -> None:
        raise AssertionError(text)  # the only note is about a damaged checkpoint


def saved_updates(out: Path) -> int:
    history = load_history(out / "checkpoints")
    checkpoint = load_checkpoint(out / "checkpoints", history.tensors if history else [], Strict())
    return checkpoint.history.updates if checkpoint else 0


class Tormentor:
    """Of one launcher. Faults do not wait for lost hosts to return, unless only one host is left."""

    def __init__(self, bed: Testbed, launcher: Launcher, chance: random.Random) -> None:
        self._bed, self._launcher, self._chance = bed, launcher, chance
        self._earlier_moves = len(texts(launcher.out, "move"))
        self._tasks = self._count("task")

    def cause(self, kind: str) -> None:
        launcher = self._launcher
        if kind in HOST_FAULTS:
            launcher.wait_for(lambda: len(self._absent()) < HOSTS - 1)
        launcher.wait_for(lambda: self._count("task") > self._tasks)
        while True:  # between two legs there is no task to pick
            assert launcher.process.poll() is None, launcher.printed
            time.sleep(self._chance.uniform(0, 1.5))
            with suppress(psutil.NoSuchProcess):
                self._strike(kind)
                break
        self._tasks = self._count("task") - (kind == "task")

    def _strike(self, kind: str) -> None:
        launcher, out = self._launcher, self._launcher.out
        name = self._chance.choice(sorted({record["task"] for record in records(out, "task")}))
        task, host = launcher.task(name), latest(out, name)["host"]
        zygote, own = task.parent(), psutil.Process(launcher.process.pid)
        if host in self._absent() or not (zygote and (agent := zygote.parent())) or zygote.pid == 1:
            raise psutil.NoSuchProcess(task.pid)
        marks, moves = self._count("restart") + self._count("stage"), self._count("move")
        if kind == "link":
            self._bed.set_link(self._bed.addresses.index(host), up=False)
        else:
            (ssh,) = (child for child in own.children() if host in child.cmdline())
            helpers = [child for child in agent.children() if child != zygote]
            if kind == "shaping helper" and not helpers:  # a lone host shapes nothing
                raise psutil.NoSuchProcess(task.pid)
            victims = {"task": task, "launcher": own, "agent": agent, "zygote": zygote, "ssh": ssh}
            (victims.get(kind) or helpers[0]).kill()
        if kind == "task":  # one that dies just as its leg ends needs no restart
            launcher.wait_for(lambda: self._count("restart") + self._count("stage") > marks)
        elif kind in HOST_FAULTS:
            launcher.wait_for(lambda: any(host in m and "Going on" in m for m in texts(out, "move")[moves:]))
            self._bed.set_link(self._bed.addresses.index(host), up=True)

    def _count(self, kind: str) -> int:
        return len(records(self._launcher.out, kind))

    def _absent(self) -> set[str]:
        absent: set[str] = set()
        for move in texts(self._launcher.out, "move")[self._earlier_moves :]:
            named = {address for address in self._bed.addresses if address in move}
            absent = absent - named if "is used again" in move else absent | named
        return absent


def torment(bed: Testbed, out: Path, job: list[object], kinds: list[str], chance: random.Random) -> None:
    saved = 0
    while kinds:
        with Launcher(out, *job) as launcher:
            tormentor, kind = Tormentor(bed, launcher, chance), "task"
            while kinds and kind not in ("launcher", "shaping helper"):
                tormentor.cause(kind := kinds.pop())
                print(f"{time.strftime('%H:%M:%S')} Lost: {kind}. {len(kinds)} to go.", flush=True)
            launcher.process.terminate()
            launcher.process.wait(DEADLINE_SECONDS)
            assert "Traceback" not in launcher.printed, launcher.printed
        assert_only_sessions_left(bed, range(HOSTS))
        earlier, saved = saved, saved_updates(out)
        assert earlier <= saved, "a checkpoint was lost"
        print(f"Stopped: clean, and {saved} iterations saved.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50, help="how many faults")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance = random.Random(options.seed)
    kinds = chance.choices(list(FAULTS), list(FAULTS.values()), k=options.kills)
    links = ["1gbit"] * (HOSTS - 1) + ["200mbit"]
    with tempfile.TemporaryDirectory() as scratch, testbed(Path(scratch, "bed"), links) as bed:
        os.environ["DGTP_DATA_DIR"], out, slow = scratch, Path(scratch, "run"), Path(scratch, "slow")
        job = [*on(bed), "--dataset", write_graph(Path(scratch, "graph.npz")), *stalling(Path(scratch))]
        job += ["--batch-size", 16, "--hidden", 32, "--fanout", "3,4", "--samplers-per-worker", 1]
        job += ["--parameter-servers", 2, "--checkpoint-seconds", 0.2, "--max-restarts", options.kills]
        job += ["--silence-seconds", 5, "--profile-iterations", 4, "--search-seconds", 1, "--no-replan"]
        # Slow steps keep the undisturbed run, which must repeat them all, short.
        slow.write_text("0.1")
        torment(bed, out, [*job, "--epochs", 100_000], kinds.copy(), chance)
        slow.unlink()
        epochs = len(records(out, "epoch")) + 2
        cli("--resume", out, "--epochs", epochs)
        undisturbed = train(Path(scratch, "undisturbed"), *job, "--epochs", epochs)
        pairs = zip(summary_of(out)["epoch_losses"], undisturbed["epoch_losses"], strict=True)
        assert all(math.isclose(ours, theirs, rel_tol=1e-4) for ours, theirs in pairs), "the losses differ"
        assert_clean(bed, 150)  # sshd learns that a cut session is over at TCP's next retry
        returns = sum("is used again" in move for move in texts(out, "move"))
    print(f"Faults: {dict(Counter(kinds))}. Hosts came back {returns} times.")
    print(f"All {epochs} epochs' losses equal an undisturbed run's.")


if __name__ == "__main__":
    main()
