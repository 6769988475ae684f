"""The command that starts an agent on a host."""

import shlex
import sys
from pathlib import Path

from dgtp_launch.spec.hosts import Host

AGENT_MODULE = "dgtp_launch.cluster.agent"
INSTALL_FOLDER = ".local/share/dgtp-launch/venv"
"""Where scripts/install-hosts puts the environment, under the user's home."""
NO_PYTHON_STATUS = 97

# One line with no single quote, so that any login shell passes it on. Its arguments are data.
_FIND_PYTHON = (
    "silence=$1; shift; "
    'try() { "$1" -c "import dgtp_launch" </dev/null >/dev/null 2>&1 && '
    f'exec "$1" -m {AGENT_MODULE} "$silence"; }}; '
    'for python; do case $python in "~/"*) python=$HOME/${python#??};; esac; try "$python"; done; '
    'path=$("${SHELL:-sh}" -l -c "printenv PATH" </dev/null 2>/dev/null | tail -n 1); '
    'PATH=${path:-$PATH}; for python; do try "$python"; done; '
    f"exit {NO_PYTHON_STATUS}"
)


def ssh_command(host: Host, ssh_config: Path | None, remote: list[str]) -> list[str]:
    """Host keys are checked as the user's own configuration says. Nothing may prompt."""
    command = ["ssh", "-T", "-o", "BatchMode=yes", "-o", "ConnectTimeout=15", "-o", "RemoteCommand=none"]
    # Ends an ssh whose launcher was killed while the link was down.
    command += ["-o", "ServerAliveInterval=30", "-o", "ServerAliveCountMax=10"]
    if ssh_config:
        command += ["-F", str(ssh_config)]
    if host.port:
        command += ["-p", str(host.port)]
    if host.user:
        command += ["-l", host.user]
    return [*command, "--", host.host, "exec " + shlex.join(remote)]


def agent_command(host: Host, ssh_config: Path | None, silence_seconds: float) -> list[str]:
    if host.loopback:
        return [sys.executable, "-m", AGENT_MODULE, str(silence_seconds)]
    usual = [f"~/{INSTALL_FOLDER}/bin/python", sys.executable, "python3", "python"]
    pythons = [host.python] if host.python else usual
    return ssh_command(host, ssh_config, ["sh", "-c", _FIND_PYTHON, "sh", str(silence_seconds), *pythons])
