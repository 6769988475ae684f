"""One SSH session that runs a step of remote.py on a host."""

import json
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from dgtp_launch.cluster.handshakes import retry_pauses, was_dropped
from dgtp_launch.cluster.install import remote
from dgtp_launch.cluster.ssh import NO_PYTHON_STATUS, SSH_FAILED_STATUS, ssh_command
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.hosts import Host

_MINOR_VERSIONS = range(10, 15)
_USABLE = f"import ensurepip, sys; sys.exit(sys.version_info[1] not in {_MINOR_VERSIONS})"
# Its input holds the Pythons to try, an empty line, the program, the request and the files.
_START = (
    'found=; while IFS= read -r python && [ -n "$python" ]; do '
    'case $python in "~/"*) python=$HOME/${python#??};; esac; '
    f'[ -z "$found" ] && "$python" -I -c "{_USABLE}" </dev/null >/dev/null 2>&1 && found=$python; done; '
    f'[ -n "$found" ] || exit {NO_PYTHON_STATUS}; '
    'exec "$found" -I -c "import json, sys; exec(json.loads(sys.stdin.buffer.readline()))"'
)


def usual_pythons(with_dgl: bool) -> list[str]:
    """The launcher's version first. If it has DGL, then the others that DGL supports."""
    first = [sys.version_info.minor, *((11, 10) if with_dgl else ())]
    rest = reversed(_MINOR_VERSIONS)
    return [*(f"python3.{minor}" for minor in first), "python3", *(f"python3.{minor}" for minor in rest)]


@dataclass
class Visitor:
    ssh_config: Path | None
    pythons: list[str]
    _sessions: list[subprocess.Popen[bytes]] = field(default_factory=list)
    _stopped: bool = False

    def ask(
        self, host: Host, request: dict[str, Any], files: dict[str, Path] | None = None
    ) -> dict[str, Any]:
        for pause_seconds in retry_pauses():
            time.sleep(pause_seconds)
            status, lines = self._session(host, request, files)
            if status != SSH_FAILED_STATUS or not was_dropped("\n".join(lines)):
                break
        if answers := [line for line in lines if line.startswith(remote.ANSWER_PREFIX)]:
            answer: dict[str, Any] = json.loads(answers[-1].removeprefix(remote.ANSWER_PREFIX))
            if "error" in answer:
                raise RunError(answer["error"])
            return answer
        if status == NO_PYTHON_STATUS:
            found = f"{self.pythons[0]} is not a" if len(self.pythons) == 1 else "There is no"
            raise RunError(
                f"{found} Python 3.10 to 3.14 that can make an environment. "
                "On Debian and Ubuntu, install python3-venv; or name another with --python."
            )
        advice = f"The installer ended with status {status}."
        if status == SSH_FAILED_STATUS:
            advice = f"Make `ssh {host.host}` work without a prompt."
        raise RunError("\n".join([*lines[-10:], advice]))

    def stop(self) -> None:
        """A host that has all its files finishes alone, which leaves its environment whole."""
        self._stopped = True
        for session in self._sessions:
            session.kill()

    def _session(
        self, host: Host, request: dict[str, Any], files: dict[str, Path] | None
    ) -> tuple[int, list[str]]:
        command = ssh_command(host, self.ssh_config, ["sh", "-c", _START])
        with tempfile.TemporaryFile() as output:
            try:
                session = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=output)
            except FileNotFoundError:
                raise InputError("There is no ssh on the PATH. Install the OpenSSH client.") from None
            self._sessions.append(session)
            if self._stopped:
                session.kill()
            assert session.stdin
            with suppress(BrokenPipeError), session.stdin:  # the output says why the host stopped reading
                self._send(session.stdin, request, files)
            status = session.wait()
            output.seek(0)
            return status, [line for line in output.read().decode(errors="replace").splitlines() if line]

    def _send(self, stream: IO[bytes], request: dict[str, Any], files: dict[str, Path] | None) -> None:
        program = Path(remote.__file__).read_text(encoding="utf-8")
        lines = [*self.pythons, "", json.dumps(program), json.dumps(request), ""]
        stream.write("\n".join(lines).encode(errors="surrogateescape"))
        if files:
            with tarfile.open(fileobj=stream, mode="w|", dereference=True) as archive:
                for name, path in files.items():
                    archive.add(path, name)
