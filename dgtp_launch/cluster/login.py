"""One try at starting an agent: the process, what it says before its greeting, and why it failed."""

import os
import signal
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

from dgtp_launch.cluster.handshakes import was_dropped
from dgtp_launch.cluster.ssh import (
    LOGIN_MARK,
    NO_PYTHON_STATUS,
    PYTHON_MARK,
    SOURCE_MARK,
    SSH_FAILED_STATUS,
    agent_command,
    install_advice,
)
from dgtp_launch.spec.control.wire import GREETING
from dgtp_launch.spec.errors import InputError, LaunchError, RunError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.interpreter import source_digest
from dgtp_launch.spec.job import Job


class Login:
    def __init__(self, host: Host, job: Job) -> None:
        self.printed: deque[str] = deque(maxlen=500)
        self.started = time.monotonic()
        self.greeted = False
        self._host = host
        self._advice = install_advice(host, job)
        self._marked = False
        self._python = "its Python"
        self._source: str | None = None
        chosen = {"DGTP_DATA_DIR": str(job.data_dir)} if host.loopback and job.data_dir else {}
        try:
            # In its own session, so that Ctrl-C reaches the launcher alone and it can save first.
            self.process: Any = subprocess.Popen(
                agent_command(host, job.ssh_config, job.silence_seconds),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                bufsize=0,  # the wire goes on reading where the greeting ends
                env=os.environ | chosen,
                start_new_session=True,
            )
        except OSError as error:
            raise RunError(f"Cannot start the connection to {host.name}: {error.strerror}.") from None
        self._error_reader = threading.Thread(target=self._read_errors, daemon=True)
        self._error_reader.start()

    @property
    def logged_in(self) -> bool:
        ended_there = self.process.poll() not in (None, SSH_FAILED_STATUS, -signal.SIGKILL)
        return self._marked or self.greeted or ended_there

    def await_login(self) -> None:
        while not self._marked and self._hear_line():
            pass

    def await_greeting(self) -> bool:
        """Whether an agent has started."""
        while not self.greeted and self._hear_line():
            pass
        return self.greeted

    def check_source(self) -> None:
        """No message is exchanged with other source, since it may read them differently."""
        if not self._host.loopback and self._source != source_digest():
            raise self.other_version()

    def other_version(self) -> InputError:
        problem = (
            f"{self._host.name} has another version of dgtp-launch than the launcher, in {self._python}."
        )
        return InputError(f"{problem} {self._advice}")

    def last_words(self, wait_seconds: float) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(wait_seconds)
        self._error_reader.join(0.5)
        return next((f" It said: {line}" for line in reversed(list(self.printed)) if line), "")

    def was_dropped(self) -> bool:
        self.last_words(5)
        return not self.logged_in and was_dropped("\n".join(list(self.printed)))

    def explain_failure(self) -> LaunchError:
        host, last_words = self._host, self.last_words(5)
        if self.process.poll() == NO_PYTHON_STATUS:
            problem = f"{host.python} is missing or lacks" if host.python else "no Python there has"
            return InputError(f"{host.name}: {problem} dgtp-launch. {self._advice}")
        if self.process.poll() == SSH_FAILED_STATUS:
            said = "".join(f"\n  {line}" for line in list(self.printed)[-15:] if line)
            return RunError(
                f"Cannot reach {host.name} by SSH:{said}\nMake `ssh {host.host}` work without a prompt."
            )
        return RunError(f"The agent on {host.name} did not start.{last_words}\n{self._advice}")

    def close(self) -> None:
        """For the thread that reads the output, once it has read the last of it."""
        self.process.stdin.close()
        self.process.stdout.close()

    def _hear_line(self) -> bool:
        raw = self.process.stdout.readline()
        line = raw.decode(errors="replace").strip("\n")
        if line == LOGIN_MARK:
            self._marked = True
        elif line.startswith(PYTHON_MARK):
            self._python = line.removeprefix(PYTHON_MARK)
        elif line.startswith(SOURCE_MARK):
            self._source = line.removeprefix(SOURCE_MARK)
        elif raw == GREETING.lstrip():
            self._marked = self.greeted = True
        return bool(raw)

    def _read_errors(self) -> None:
        with self.process.stderr, open(self.process.stderr.fileno(), "rb", closefd=False) as buffered:
            for line in buffered:
                self.printed.append(line.decode(errors="replace").rstrip())
