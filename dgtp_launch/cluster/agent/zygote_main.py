"""The zygote: one single-threaded interpreter that has imported torch, and forks every task."""

import ctypes
import gc
import importlib
import json
import os
import resource
import select
import signal
import socket
import sys
import traceback
from contextlib import suppress

from dgtp_launch.cluster.agent.zygote import FDS_PER_PACKET, PACKET_BYTES

_PR_SET_PDEATHSIG = 1


def _become_task(fds: list[int], parent: int) -> None:
    try:
        os.setpgid(0, 0)
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() == parent:
            log_fd, control_fd, *others = fds
            os.dup2(log_fd, 1)
            os.dup2(log_fd, 2)
            sys.modules["dgtp_launch.tasks.main"].run_task(control_fd, others)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _preload(modules: list[str]) -> None:
    for module in modules:
        with suppress(Exception):  # the task that needs it explains the failure
            importlib.import_module(module)
    gc.freeze()


class _Parent:
    def __init__(self, agent: socket.socket) -> None:
        self._agent = agent
        self._tasks: dict[int, str] = {}

    def report(self, **news: object) -> None:
        with suppress(ConnectionError):
            self._agent.send(json.dumps(news).encode())

    def serve(self) -> None:
        fds: list[int] = []
        while True:
            self.reap(os.WNOHANG)
            if not select.select([self._agent], [], [], 0.1)[0]:
                continue
            packet, received, _, _ = socket.recv_fds(self._agent, PACKET_BYTES, FDS_PER_PACKET)
            if not packet:
                return
            fds += received
            order = json.loads(packet)
            if "fork" in order:
                self._fork(order["fork"], fds)
                fds = []
            elif "preload" in order:
                _preload(order["preload"])
            elif "kill" in order:
                self.kill_all()
                self.report(killed=True)

    def _fork(self, task: str, fds: list[int]) -> None:
        parent = os.getpid()
        if (pid := os.fork()) == 0:
            self._agent.close()
            _become_task(fds, parent)
        os.setpgid(pid, pid)
        self._tasks[pid] = task
        for fd in fds:
            os.close(fd)
        self.report(forked=task, pid=pid)

    def kill_all(self) -> None:
        # Tasks hold no file and no named resource, so a gentler signal would only add a wait.
        for pid in self._tasks:
            os.killpg(pid, signal.SIGKILL)
        self.reap(0, expected=True)

    def reap(self, wait_flags: int, expected: bool = False) -> None:
        while self._tasks and (ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT | wait_flags)):
            os.killpg(ended.si_pid, signal.SIGKILL)  # its own children; unreaped, it still holds the id
            status = os.waitstatus_to_exitcode(os.waitpid(ended.si_pid, 0)[1])
            task = self._tasks.pop(ended.si_pid)
            if not expected:
                self.report(exited=task, status=status)


def _serve(agent: socket.socket) -> None:
    parent, torch = _Parent(agent), sys.modules["torch"]
    parent.report(gpus=torch.cuda.device_count(), cuda_build=torch.backends.cuda.is_built(), pid=os.getpid())
    with suppress(ConnectionError):
        parent.serve()
    parent.kill_all()
    os._exit(0)  # tearing torch down takes a second


def _serve_each(agents: list[socket.socket]) -> None:
    for agent in agents:
        if os.fork() == 0:
            for other in (each for each in agents if each is not agent):
                other.close()
            _serve(agent)
        agent.close()
    for _ in agents:
        os.wait()
    os._exit(0)


def main() -> None:
    agents = [socket.socket(fileno=int(each)) for each in sys.argv[1:]]
    if agents[1:]:  # The launcher started it, and no agent would end it while it imports.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    gc.disable()  # importing makes no garbage worth the passes
    try:
        importlib.import_module("dgtp_launch.tasks.main")
    except Exception as error:
        for agent in agents:
            _Parent(agent).report(import_error=f"{type(error).__name__}: {error}"[:500])
        return
    gc.freeze()  # so that collections in a task do not copy the shared pages
    gc.enable()
    return _serve_each(agents) if agents[1:] else _serve(agents[0])


if __name__ == "__main__":
    main()
