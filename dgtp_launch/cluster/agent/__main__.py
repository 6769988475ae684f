"""The agent's life: obey the launcher, and clean up when it has gone or fallen silent."""

import json
import os
import queue
import resource
import signal
import sys
import threading
import traceback
from contextlib import suppress

from dgtp_launch.cluster.agent.requests import Requests
from dgtp_launch.cluster.agent.scratch import Scratch
from dgtp_launch.cluster.agent.zygote import ZygoteLostError
from dgtp_launch.cluster.ssh import SOURCE_MARK
from dgtp_launch.spec.control.message import Heartbeat, Message, Refusal, Reply, Request
from dgtp_launch.spec.control.requests import AgentBroken, Signalled
from dgtp_launch.spec.control.wire import GREETING, PULSE_SECONDS, Wire
from dgtp_launch.spec.errors import LaunchError
from dgtp_launch.spec.interpreter import source_digest


def _answer(requests: Requests, request: Message) -> Reply | AgentBroken:
    try:
        return requests.answer(request) or Reply()
    except ZygoteLostError as error:
        return AgentBroken(text=str(error))
    except Exception as error:
        if requests.children.zygote.has_died:
            return AgentBroken(text=str(ZygoteLostError()))
        if isinstance(error, LaunchError):
            return Refusal.of(error)
        traceback.print_exc()
        return Refusal(text=f"the agent failed: {type(error).__name__}: {error}")


def _private_stdio() -> Wire:
    """Keep the control channel from children, and from anything that prints."""
    read_fd, write_fd = os.dup(0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    os.write(write_fd, f"\n{SOURCE_MARK}{source_digest()}".encode() + GREETING)
    return Wire(read_fd, write_fd)


def main() -> None:
    silence_seconds, host_name = json.loads(sys.argv[1]), "".join(sys.argv[2:3])
    step_staging = "".join(sys.argv[3:])  # only a Slurm step has it
    os.umask(0o077)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    ending = threading.Event()
    for number in (signal.SIGHUP, signal.SIGINT, *([] if step_staging else [signal.SIGTERM])):
        signal.signal(number, lambda *_: ending.set())
    try:
        scratch = Scratch(host_name) if step_staging == "scratch" else None
    except LaunchError as error:
        sys.exit(str(error))
    try:
        launcher = _private_stdio()
        requests = Requests(launcher, host_name, scratch)
        if step_staging:  # only now, since the zygote is to go on ignoring them
            for number in (signal.SIGTERM, signal.SIGUSR2):
                signal.signal(number, lambda heard, _: launcher.send(Signalled(number=heard)))
        _serve(launcher, requests, ending, silence_seconds)
    finally:
        if scratch:
            scratch.remove()
    os._exit(0)  # other threads may be blocked on a dead connection


def _serve(launcher: Wire, requests: Requests, ending: threading.Event, silence_seconds: float) -> None:
    waiting: queue.SimpleQueue[Message] = queue.SimpleQueue()

    def read() -> None:
        try:
            while True:
                if not isinstance(message := launcher.receive(), Heartbeat):
                    waiting.put(message)
        except (ValueError, LookupError):  # an older launcher, which shows this line
            print("This host has another version of dgtp-launch than the launcher.", file=sys.stderr)
        except EOFError:
            pass
        finally:
            ending.set()

    def obey() -> None:
        while True:
            request = waiting.get()
            answer = _answer(requests, request)
            if isinstance(answer, AgentBroken):
                launcher.send(answer)
            elif isinstance(request, Request) and request.id is not None:
                launcher.send(answer.model_copy(update={"id": request.id}))
            elif isinstance(answer, Refusal):
                launcher.send(AgentBroken(text=answer.text))

    for work in (read, obey):
        threading.Thread(target=work, daemon=True).start()
    try:
        while not ending.wait(PULSE_SECONDS) and launcher.silent_seconds < silence_seconds:
            launcher.send(Heartbeat())
            requests.children.watch()
    finally:
        requests.close()


if __name__ == "__main__":
    main()
