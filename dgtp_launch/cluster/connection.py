"""The launcher's end of one host's control channel."""

import itertools
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

from dgtp_launch.cluster.handshakes import handshake_turn, retry_pauses
from dgtp_launch.cluster.login import Login
from dgtp_launch.cluster.starters import starter_for
from dgtp_launch.spec.control.message import Event, Heartbeat, Message, Refusal, Reply, ReplyType, Request
from dgtp_launch.spec.control.requests import AgentBroken, Signalled
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.errors import LaunchError, RunError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.job import Job

_PARTING_SECONDS = 3


class HostLostError(RunError):
    """A host that had answered no longer does."""

    def __init__(self, host: Host, message: str) -> None:
        super().__init__(message)
        self.host = host


class HostLost(NamedTuple):
    """Among the events: nothing more will come from this host."""

    host: Host
    error: LaunchError


class AgentConnection:
    """It logs in from a thread of its own. What is sent meanwhile waits."""

    def __init__(
        self,
        host: Host,
        job: Job,
        on_event: Callable[["AgentConnection", Event | HostLost], None],
        zygote: socket.socket | None = None,
    ) -> None:
        self.host = host
        self.failure: LaunchError | None = None
        self.signalled: dict[int, float] = {}
        """When Slurm first sent the agent each signal."""
        self._starter = starter_for(host, job, zygote)
        self.install_advice = self._starter.install_advice
        self._job = job
        self._on_event = on_event
        self._ids = itertools.count()
        self._awaited: dict[int, Future[Any]] = {}
        self._unsent: list[Message] = []
        self._login: Login | None = None
        self._wire: Wire | None = None
        self._lock = threading.RLock()
        self._ended = threading.Event()
        self._reader = threading.Thread(target=self._serve, daemon=True)
        self._reader.start()

    @property
    def logged_in(self) -> bool:
        return bool(self._login and self._login.logged_in)

    @property
    def printed(self) -> list[str]:
        """The last lines of the errors of the agent, and of ssh or srun."""
        return list(self._login.printed) if self._login else []

    def send(self, message: Message) -> None:
        with self._lock:
            if not self.failure:
                (self._wire.send if self._wire else self._unsent.append)(message)

    def call(self, request: Request[ReplyType]) -> Future[ReplyType]:
        reply: Future[ReplyType] = Future()
        with self._lock:
            if self.failure:
                reply.set_exception(self.failure)
            else:
                self._awaited[request_id := next(self._ids)] = reply
                self.send(request.model_copy(update={"id": request_id}))
        return reply

    def beat(self) -> None:
        """Show the agent that we are alive, and give up on it if it is not."""
        limit, silent_seconds = self._job.silence_seconds, 0.0
        if self._wire:
            self.send(Heartbeat())
            silent_seconds = self._wire.silent_seconds
        elif (login := self._login) and not login.process.stdout.closed:
            limit, silent_seconds = max(limit, self._starter.login_seconds), time.monotonic() - login.started
        if silent_seconds > limit:
            self.lose(f"{self.host.name} has been silent for {limit:g} s: it is frozen or cut off.")
            self._kill()

    def lose(self, problem: str) -> None:
        self._fail(HostLostError(self.host, problem))

    def hang_up(self) -> None:
        """The agent takes the end of its input as the order to clean up."""
        self._fail(RunError(f"The connection to {self.host.name} is closed."), announce=False)
        if self._wire:
            self._wire.finish(1)
        elif not self.host.loopback and not self._starter.must_part:
            self._kill()
        with self._lock:
            if self._login:
                self._login.process.stdin.close()

    def abandon(self) -> None:
        """End the connection at once. The agent cleans up when it notices."""
        self._fail(HostLostError(self.host, f"{self.host.name} was left out of the run."), announce=False)
        if self._starter.must_part:
            self.hang_up()
            self.await_end(time.monotonic() + _PARTING_SECONDS)
        self._kill()

    def await_end(self, deadline: float) -> None:
        if self._login:
            with suppress(subprocess.TimeoutExpired):
                self._login.process.wait(max(0, deadline - time.monotonic()))
            self._kill()
            self._reader.join(1)

    def _kill(self) -> None:
        if login := self._login:
            login.process.kill()
            login.process.wait()

    def _fail(self, failure: LaunchError, announce: bool = True) -> None:
        with self._lock:
            if self.failure:
                return
            self.failure, awaited, self._awaited = failure, self._awaited, {}
        self._ended.set()
        if announce:
            self._on_event(self, HostLost(self.host, failure))
        for reply in awaited.values():
            reply.set_exception(failure)

    def _serve(self) -> None:
        try:
            self._listen(self._log_in())
        except LaunchError as error:
            self._fail(error)
        finally:
            if self._wire:
                self._wire.finish(1)
            if self._login:
                with self._lock:
                    self._login.close()

    def _log_in(self) -> Login:
        for pause_seconds in retry_pauses():
            self._ended.wait(pause_seconds)
            with nullcontext() if self.host.loopback else handshake_turn():
                with self._lock:
                    if self.failure:
                        raise self.failure
                    login = self._login = Login(self._starter)
                login.await_login()
            if login.await_greeting():
                login.check_source()
                return login
            if not login.was_dropped():
                break
            login.close()
        raise login.explain_failure()

    def _listen(self, login: Login) -> None:
        with self._lock:
            if self.failure:
                return
            self._wire = wire = Wire(login.process.stdout.fileno(), login.process.stdin.fileno())
            for message in self._unsent:
                wire.send(message)
            self._unsent.clear()
        while True:
            try:
                message = wire.receive()
            except EOFError:
                said = "" if self.failure else login.last_words(0.5)
                return self.lose(f"The agent on {self.host.name} was killed, or its connection broke.{said}")
            except (ValueError, LookupError, TypeError, MemoryError, OverflowError):
                raise login.other_version() from None
            if not self.failure:
                self._dispatch(message)

    def _dispatch(self, message: Message) -> None:
        if isinstance(message, AgentBroken):
            self.lose(f"{self.host.name}: {message.text}")
        elif isinstance(message, Signalled):
            self.signalled.setdefault(message.number, time.monotonic())
        elif isinstance(message, Reply):
            with self._lock:
                reply = self._awaited.pop(message.id, None)
            if reply and isinstance(message, Refusal):
                reply.set_exception(message.error(f"{self.host.name}: "))
            elif reply:
                reply.set_result(message)
        elif isinstance(message, Event):
            self._on_event(self, message)
