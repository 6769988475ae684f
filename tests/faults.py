"""Causing faults in a running job, at a chosen moment."""

from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dgtp_launch.report.metrics import read_metrics
from tests.running import Launcher, records, wait_until

# With 12 profiled iterations, only the leg after them reaches a step 13.
PHASES = {"start-up": 0, "profiling": 5, "training": 13, "testing": "test"}
# Short, yet more than a loaded machine keeps a process waiting.
QUICK = ["--silence-seconds", 6, "--max-restarts", 10]


def stalling(folder, name="Holding"):
    """The flags for a class of tests/stalling_models.py that takes its orders from files in `folder`."""
    source, file = Path(__file__).with_name("stalling_models.py").read_text(), folder / "stalling.py"
    file.write_text(source.replace('Path("FOLDER")', f"Path({str(folder)!r})"))
    return ["--model", f"{file}:{name}"]


class Held(Launcher):
    """A run whose model waits in each of `phases` until it is released."""

    def __init__(self, folder, phases, *arguments, prefix=()):
        self._folder = folder
        for phase in phases:
            (folder / f"hold-{PHASES[phase]}").touch()
        super().__init__(folder / "run", *arguments, prefix=prefix)

    def await_hold(self, phase):
        def is_held():
            pid = latest(self.out, "worker-1").get("pid")
            return pid and psutil.pid_exists(pid) and (self._folder / f"held-{PHASES[phase]}-{pid}").exists()

        self.wait_for(is_held)

    def release(self, phase):
        (self._folder / f"hold-{PHASES[phase]}").unlink()


@contextmanager
def held(folder, phase, *arguments, prefix=()):
    with Held(folder, [phase], *arguments, prefix=prefix) as launcher:
        launcher.await_hold(phase)
        yield launcher


def latest(out, task):
    """The host and pid with which the task was last started."""
    return next((record for record in reversed(records(out, "task")) if record["task"] == task), {})


def texts(out, kind):
    return [record["text"] for record in records(out, kind)]


def agent_of(launcher, task):
    """On loopback, a zygote is not its agent's child. There the agent's command ends in its host's name."""
    host = [each["host"] for each in records(launcher.out, "task") if each["task"] == task][-1]
    if not host.startswith("local-"):
        return launcher.task(task).parent().parent()
    return next(
        each for each in psutil.Process(launcher.process.pid).children() if each.cmdline()[-1:] == [host]
    )


def await_more(launcher, kind, act=lambda: None):
    """Do `act`, and wait for a further record of that kind."""
    before = len(records(launcher.out, kind))
    act()
    launcher.wait_for(lambda: len(records(launcher.out, kind)) > before)


def await_training(launcher):
    """Until the leg after the profile, or after the latest fault, has made an update."""

    def is_training():
        kinds = [
            (record["type"], record.get("text")) for record in read_metrics(launcher.out / "metrics.jsonl")
        ]
        stages = [text for kind, text in kinds if kind == "stage"]
        news = [kind for kind, _ in kinds if kind in ("stage", "restart", "move", "task", "iteration")]
        return stages[-1:] == ["Training"] and news[-1] == "iteration"

    launcher.wait_for(is_training)


def assert_only_sessions_left(bed, cut, seconds=60):
    """On a host that is cut off, sshd's own processes wait for the link. They are not ours to end."""
    waiting = tuple(f"{bed.namespaces[index]}: process " for index in cut)

    def ours():
        return [each for each in bed.leftovers() if not (each.startswith(waiting) and "sshd" in each)]

    with suppress(AssertionError):
        wait_until(lambda: not ours(), seconds)
    assert ours() == []
