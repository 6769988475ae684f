"""Putting a task's failure into words."""

import signal

from dgtp_launch.spec.control.wire import Message
from dgtp_launch.spec.errors import InputError, LaunchError, RunError
from dgtp_launch.spec.leg import Leg

FAULT_EVENTS = ("exited", "frozen", "failed", "peer_lost")


class TaskLostError(RunError):
    """A fault that need not happen again, so a restart may get past it."""


def describe_fault(event: Message, leg: Leg, host_names: list[str], when: str) -> LaunchError:
    def located(task: str) -> str:
        return f"{task} on {host_names[leg.placement[task]]}"

    task = located(event["task"])
    killed = event.get("status") == -signal.SIGKILL
    if event.get("out_of_memory") and (killed or event["type"] == "failed"):
        what = "was killed by the kernel for lack of memory" if killed else "ran out of memory"
        return RunError(
            f"{task} {what} {when}. Lower --cache or --batch-size, or state the host's real memory "
            "with mem= in the hosts file."
        )
    if event["type"] == "failed":
        return (
            InputError(event["text"])
            if event.get("input")
            else RunError(f"{task} failed {when}: {event['text']}")
        )
    if event["type"] == "frozen":
        return TaskLostError(f"{task} froze {when}: it did nothing for {leg.job.silence_seconds:g} s.")
    if event["type"] == "peer_lost":
        return TaskLostError(
            f"{task} lost its connection to {located(event['peer'])} {when}. "
            "Check the network between them; a firewall must allow every TCP port."
        )
    if event["status"] >= 0:
        return TaskLostError(f"{task} exited with status {event['status']} {when}.")
    number = -event["status"]
    name = signal.Signals(number).name if number in set(signal.Signals) else f"signal {number}"
    return TaskLostError(f"{task} was killed by {name} {when}.")
