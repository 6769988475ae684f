"""The launcher's end of one host's control channel."""

import itertools
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from dgtp_launch.cluster.ssh import NO_PYTHON_STATUS
from dgtp_launch.spec.control.message import (
    Event,
    Heartbeat,
    Message,
    Refusal,
    Reply,
    ReplyType,
    Request,
)
from dgtp_launch.spec.control.requests import (
    AgentBroken,
)
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.errors import InputError, LaunchError, RunError
from dgtp_launch.spec.hosts import Host

_LOGIN_SECONDS = 60
_SSH_FAILED_STATUS = 255


class HostLostError(RunError):
    """A host that had answered no longer does."""


class HostLost(NamedTuple):
    """Among the events: nothing more will come from this host."""

    host: Host
    error: LaunchError


class AgentConnection:
    def __init__(
        self,
        host: Host,
        command: list[str],
        environment: dict[str, str],
        on_event: Callable[[Event | HostLost], None],
    ) -> None:
        self.host = host
        self.failure: LaunchError | None = None
        self.printed: deque[str] = deque(maxlen=500)
        self._on_event = on_event
        self._greeted = False
        self._ids = itertools.count()
        self._awaited: dict[int, Future[Any]] = {}
        self._lock = threading.Lock()
        try:
            # In its own session, so that Ctrl-C reaches the launcher alone and it can save first.
            pipe = subprocess.PIPE
            self._process: Any = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment, start_new_session=True
            )
        except FileNotFoundError:
            raise InputError("There is no ssh on the PATH. Install the OpenSSH client.") from None
        assert self._process.stdin and self._process.stdout
        self._wire = Wire(self._process.stdout.fileno(), self._process.stdin.fileno())
        self._error_reader = threading.Thread(target=self._read_errors, daemon=True)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._error_reader.start()
        self._reader.start()

    @property
    def logged_in(self) -> bool:
        return self._greeted or self._process.poll() not in (None, _SSH_FAILED_STATUS, -signal.SIGKILL)

    def send(self, message: Message) -> None:
        if not self.failure:
            self._wire.send(message)

    def call(self, request: Request[ReplyType]) -> Future[ReplyType]:
        reply: Future[ReplyType] = Future()
        with self._lock:
            if self.failure:
                reply.set_exception(self.failure)
            else:
                self._awaited[request_id := next(self._ids)] = reply
                self.send(request.model_copy(update={"id": request_id}))
        return reply

    def beat(self, silence_seconds: float) -> None:
        """Show the agent that we are alive, and give up on it if it is not."""
        self.send(Heartbeat())
        limit = silence_seconds if self._greeted else max(silence_seconds, _LOGIN_SECONDS)
        if self._wire.silent_seconds > limit:
            problem = f"{self.host.name} has been silent for {limit:g} s: it is frozen or cut off."
            self._fail(HostLostError(problem))
            self._process.kill()

    def hang_up(self) -> None:
        """The agent takes the end of its input as the order to clean up."""
        self._fail(RunError(f"The connection to {self.host.name} is closed."), announce=False)
        self._wire.finish(1)
        if not self._greeted and not self.host.loopback:
            self._process.kill()
        self._process.stdin.close()

    def await_end(self, deadline: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(max(0, deadline - time.monotonic()))
        self._process.kill()
        self._process.wait()
        for reader, pipe in (
            (self._reader, self._process.stdout),
            (self._error_reader, self._process.stderr),
        ):
            reader.join(1)
            if not reader.is_alive():
                pipe.close()

    def _fail(self, failure: LaunchError, announce: bool = True) -> None:
        with self._lock:
            if self.failure:
                return
            self.failure, awaited, self._awaited = failure, self._awaited, {}
        for reply in awaited.values():
            reply.set_exception(failure)
        if announce:
            self._on_event(HostLost(self.host, failure))

    def _read_errors(self) -> None:
        for line in self._process.stderr:
            self.printed.append(line.decode(errors="replace").rstrip())

    def _read(self) -> None:
        try:
            self._wire.skip_to_greeting()
            self._greeted = True
            while True:
                self._dispatch(self._wire.receive())
        except EOFError:
            self._fail(self._explain_end())

    def _dispatch(self, message: Message) -> None:
        if isinstance(message, AgentBroken):
            self._fail(HostLostError(f"{self.host.name}: {message.text}"))
        elif isinstance(message, Reply):
            with self._lock:
                reply = self._awaited.pop(message.id, None)
            if reply and isinstance(message, Refusal):
                reply.set_exception(message.error(f"{self.host.name}: "))
            elif reply:
                reply.set_result(message)
        elif isinstance(message, Event):
            self._on_event(message)

    def _explain_end(self) -> LaunchError:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0.5 if self._greeted else 5)
        self._error_reader.join(0.5)
        name, status, lines = self.host.name, self._process.poll(), [line for line in self.printed if line]
        last_line = f" It said: {lines[-1]}" if lines else ""
        if self._greeted:
            return HostLostError(f"The agent on {name} was killed, or its connection broke.{last_line}")
        if status == NO_PYTHON_STATUS:
            problem = f"{self.host.python} is missing or lacks" if self.host.python else "no Python there has"
            return InputError(
                f"{name}: {problem} dgtp-launch. Install it with scripts/install-hosts, "
                "or name the right interpreter with python=PATH in the hosts file."
            )
        if status == _SSH_FAILED_STATUS:
            said = "".join(f"\n  {line}" for line in lines[-15:])
            return RunError(
                f"Cannot reach {name} by SSH:{said}\nMake `ssh {self.host.host}` work without a prompt."
            )
        return RunError(
            f"The agent on {name} did not start.{last_line}\nReinstall with scripts/install-hosts."
        )
