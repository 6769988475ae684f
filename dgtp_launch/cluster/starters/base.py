"""What the launcher needs to know of a way to start an agent."""

import os
import socket
from abc import ABC, abstractmethod

from dgtp_launch.spec.errors import LaunchError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.job import Job


class Starter(ABC):
    """It gives the command whose standard streams reach one host's agent, and explains its failures."""

    login_seconds: float = 60
    """How long the agent may take to greet."""
    must_part = False
    """Whether an agent needs a moment to end before its command is killed, as it would leave files."""

    def __init__(self, host: Host, job: Job, zygote: socket.socket | None = None) -> None:
        """A local agent may inherit the socket of a `zygote` that is starting already."""
        self.host, self.job, self.zygote = host, job, zygote

    @abstractmethod
    def command(self) -> list[str]: ...

    @property
    @abstractmethod
    def install_advice(self) -> str:
        """The sentence that ends a message about a missing, broken or different installation."""

    def check(self) -> None:  # noqa: B027
        """Raises if the launcher lacks something that the command needs."""

    def environment(self) -> dict[str, str]:
        return dict(os.environ)

    def ran_on_host(self, status: int | None) -> bool:
        """Whether this exit status shows that the host was reached, though it said nothing."""
        return False

    def is_noise(self, line: str) -> bool:
        """Whether the command prints this line when all is well, so that it explains no failure."""
        return False

    def was_dropped(self, errors: str) -> bool:
        """Whether a start that failed with these words is worth another try."""
        return False

    def explain(self, status: int | None, reached: bool, printed: list[str]) -> LaunchError | None:
        """Why no agent greeted, if the cause is not in the agent itself."""
        return None


def quoted(printed: list[str]) -> str:
    return "".join(f"\n  {line}" for line in printed[-15:] if line)
