"""An agent that a host's sshd starts."""

import shlex
import shutil
import signal

from dgtp_launch.cluster.handshakes import was_dropped
from dgtp_launch.cluster.ssh import NO_PYTHON_STATUS, SSH_FAILED_STATUS, agent_command
from dgtp_launch.cluster.starters.base import Starter, quoted
from dgtp_launch.spec.errors import InputError, LaunchError, RunError


class SshStarter(Starter):
    @property
    def install_advice(self) -> str:
        command = ["dgtp-launch", "install", "--hosts", str(self.job.hosts)]
        command += ["--ssh-config", str(self.job.ssh_config)] if self.job.ssh_config else []
        if self.host.python:
            return f"Correct python= in the hosts file, or remove it and run:\n  {shlex.join(command)}"
        return f"Install this version on the hosts with:\n  {shlex.join(command)}"

    def check(self) -> None:
        if not shutil.which("ssh"):
            raise InputError("There is no ssh on the PATH. Install the OpenSSH client.")

    def command(self) -> list[str]:
        return agent_command(self.host, self.job.ssh_config, self.job.silence_seconds)

    def ran_on_host(self, status: int | None) -> bool:
        return status not in (None, SSH_FAILED_STATUS, -signal.SIGKILL)

    def was_dropped(self, errors: str) -> bool:
        return was_dropped(errors)

    def explain(self, status: int | None, reached: bool, printed: list[str]) -> LaunchError | None:
        host = self.host
        if status == NO_PYTHON_STATUS:
            problem = f"{host.python} is missing or lacks" if host.python else "no Python there has"
            return InputError(f"{host.name}: {problem} dgtp-launch. {self.install_advice}")
        if status == SSH_FAILED_STATUS:
            fix = f"Make `ssh {host.host}` work without a prompt."
            return RunError(f"Cannot reach {host.name} by SSH:{quoted(printed)}\n{fix}")
        return None
