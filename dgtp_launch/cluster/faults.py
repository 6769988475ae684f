"""Putting a task's failure into words."""

import signal

from dgtp_launch.spec.control.events import Exited, Failed, Fault, Hung, PeerLost
from dgtp_launch.spec.errors import InputError, LaunchError, RunError
from dgtp_launch.spec.leg import Leg

_LESS_MEMORY = "Lower --cache or --batch-size, or state the host's real memory with mem= in the hosts file."
_SHOWN_CALLS = 8


class TaskLostError(RunError):
    """A fault that need not happen again, so a restart may get past it."""


class ConnectionLostError(TaskLostError):
    """No task is known to have died, so the network may be at fault."""


def stack_at_timeout(printed: str) -> str:
    """The main thread's calls, if a task's last output is faulthandler's dump of a step that hung."""
    _, found, dump = printed.rpartition("Timeout (")
    calls = dump.rpartition("(most recent call first):\n")[2].splitlines() if found else []
    return "\n".join(reversed(calls[:_SHOWN_CALLS]))


def describe_fault(fault: Fault, leg: Leg, host_names: list[str], when: str) -> LaunchError:
    def located(task: str) -> str:
        return f"{task} on {host_names[leg.placement[task]]}"

    task = located(fault.task)
    match fault:
        case Hung():
            return TaskLostError(
                f"{task} hung {when}: its step had taken {fault.seconds:.0f} s, at\n{fault.stack}\n"
            )
        case Failed(out_of="GPU memory"):
            return RunError(
                f"{task} ran out of GPU memory {when}. Lower --batch-size, --fanout or --hidden, "
                "or choose a card that nobody else is using with gpu_ids= in the hosts file."
            )
        case Failed(out_of="memory"):
            return RunError(f"{task} ran out of memory {when}. {_LESS_MEMORY}")
        case Failed(bad_input=True):
            return InputError(fault.text)
        case Failed():
            return RunError(f"{task} failed {when}: {fault.text}")
        case PeerLost():
            return ConnectionLostError(
                f"{task} lost its connection to {located(fault.peer)} {when}. "
                "Check the network between them; a firewall must allow every TCP port."
            )
        case Exited(out_of_memory=True) if fault.status == -signal.SIGKILL:
            return RunError(f"{task} was killed by the kernel for lack of memory {when}. {_LESS_MEMORY}")
        case Exited() if fault.status >= 0:
            return TaskLostError(f"{task} exited with status {fault.status} {when}.")
        case Exited():
            number = -fault.status
            name = signal.Signals(number).name if number in set(signal.Signals) else f"signal {number}"
            return TaskLostError(f"{task} was killed by {name} {when}.")
    return TaskLostError(f"{task} froze {when}: it did nothing for {leg.job.silence_seconds:g} s.")
