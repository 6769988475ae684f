"""The commands that reach a host, and start an agent there."""

import re
import shlex
import sys
from pathlib import Path

from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.interpreter import RUN_MODULE, WITHOUT_WORKING_FOLDER

AGENT_MODULE = "dgtp_launch.cluster.agent"
INSTALL_FOLDER = ".local/share/dgtp-launch/venv"
"""Where `dgtp-launch install` puts the environment, under the user's home."""
HOST_LINKS = ".local/share/dgtp-launch/hosts"
"""Links, by host name, to the environments of hosts that share a home and differ in Python."""
NO_PYTHON_STATUS = 97
SSH_FAILED_STATUS = 255

# The lines that come before an agent's greeting, among whatever login scripts print.
LOGIN_MARK = "dgtp-launch logged in"
PYTHON_MARK = "dgtp-launch python "
SOURCE_MARK = "dgtp-launch source "

# Any folder named dgtp_launch imports, as a namespace package. That has no __file__.
_HAS_PACKAGE = f"{WITHOUT_WORKING_FOLDER}; import dgtp_launch; sys.exit(not dgtp_launch.__file__)"
_START_AGENT = f'{WITHOUT_WORKING_FOLDER}; import os; del os.environ["PYTHONSAFEPATH"]; {RUN_MODULE}'
# Its arguments are data: the agent's two, the data folder, and the interpreters to try.
_FIND_PYTHON = "; ".join(
    [
        f"echo; echo {LOGIN_MARK}",
        "silence=$1 name=$2 data=$3; shift 3; export PYTHONSAFEPATH=1",
        'case $data in "") data=$DGTP_DATA_DIR;; /*) ;; "~") data=$HOME;; *) data=$HOME/${data#"~/"};; esac',
        'export DGTP_DATA_DIR="$data"',
        f'try() {{ "$1" -c {shlex.quote(_HAS_PACKAGE)} </dev/null >/dev/null 2>&1 || return',
        f'echo "{PYTHON_MARK}$1"',
        f'exec "$1" -c {shlex.quote(_START_AGENT)} {AGENT_MODULE} "$silence" "$name"; }}',
        'for python; do case $python in "~/"*) python=$HOME/${python#??};; esac; try "$python"; done',
        # csh takes -l only as its sole argument.
        'ask="echo; exec printenv PATH"',
        'login() { case $SHELL in *csh) echo "$ask" | "$SHELL" -l;; *) "${SHELL:-sh}" -lc "$ask";; esac; }',
        "path=$(login </dev/null 2>/dev/null | tail -n 1)",
        'PATH=${path:-$PATH}; for python; do try "$python"; done',
        f"exit {NO_PYTHON_STATUS}",
    ]
)


def _quote(word: str) -> str:
    """For sh, tcsh and fish alike. Within single quotes, tcsh still reads ! and fish a backslash."""
    if re.fullmatch(r"[\w./-]+", word, re.ASCII):
        return word
    return "'" + re.sub(r"['!\\]", r"'\\\g<0>'", word) + "'"


def ssh_command(host: Host, ssh_config: Path | None, remote: list[str]) -> list[str]:
    """Host keys are checked as the user's own configuration says. Nothing may prompt.

    No word of `remote` may hold a line break, which tcsh cannot take.
    """
    command = ["ssh", "-T", "-o", "BatchMode=yes", "-o", "ConnectTimeout=15", "-o", "RemoteCommand=none"]
    # Ends an ssh whose launcher was killed while the link was down.
    command += ["-o", "ServerAliveInterval=30", "-o", "ServerAliveCountMax=10"]
    if ssh_config:
        command += ["-F", str(ssh_config)]
    if host.port:
        command += ["-p", str(host.port)]
    if host.user:
        command += ["-l", host.user]
    return [*command, "--", host.host, " ".join(["exec", *map(_quote, remote)])]


def agent_command(host: Host, ssh_config: Path | None, silence_seconds: float) -> list[str]:
    arguments = [str(silence_seconds), host.name]
    installed = [f"~/{HOST_LINKS}/{host.name}/bin/python", f"~/{INSTALL_FOLDER}/bin/python"]
    pythons = [host.python] if host.python else [*installed, sys.executable, "python3", "python"]
    return ssh_command(
        host, ssh_config, ["sh", "-c", _FIND_PYTHON, "sh", *arguments, host.data_dir or "", *pythons]
    )
