"""One try at starting an agent: the process, what it says before its greeting, and why it failed."""

import subprocess
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

from dgtp_launch.cluster.ssh import LOGIN_MARK, PYTHON_MARK, SOURCE_MARK
from dgtp_launch.cluster.starters import Starter
from dgtp_launch.spec.control.wire import GREETING
from dgtp_launch.spec.errors import InputError, LaunchError, RunError
from dgtp_launch.spec.interpreter import source_digest


class Login:
    def __init__(self, starter: Starter) -> None:
        self.printed: deque[str] = deque(maxlen=500)
        self.started = time.monotonic()
        self.greeted = False
        self._starter, self._host, self._advice = starter, starter.host, starter.install_advice
        self._marked = False
        self._python = "its Python"
        self._source: str | None = None
        try:
            # In its own session, so that Ctrl-C reaches the launcher alone and it can save first.
            self.process: Any = subprocess.Popen(
                starter.command(),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                bufsize=0,  # the wire goes on reading where the greeting ends
                env=starter.environment(),
                pass_fds=[starter.zygote.fileno()] if starter.zygote else [],
                start_new_session=True,
            )
        except OSError as error:
            raise RunError(f"Cannot start the connection to {self._host.name}: {error.strerror}.") from None
        if starter.zygote:  # Or the zygote would outlive its agent.
            starter.zygote.close()
            starter.zygote = None
        self._error_reader = threading.Thread(target=self._read_errors, daemon=True)
        self._error_reader.start()

    @property
    def logged_in(self) -> bool:
        return self._marked or self.greeted or self._starter.ran_on_host(self.process.poll())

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
        return not self.logged_in and self._starter.was_dropped("\n".join(list(self.printed)))

    def explain_failure(self) -> LaunchError:
        last_words = self.last_words(5)
        return self._starter.explain(self.process.poll(), self.logged_in, list(self.printed)) or RunError(
            f"The agent on {self._host.name} did not start.{last_words}\n{self._advice}"
        )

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
                if not self._starter.is_noise(text := line.decode(errors="replace").rstrip()):
                    self.printed.append(text)
