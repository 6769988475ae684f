"""The zygote: one single-threaded interpreter that has imported torch, and forks every task.

`Zygote` is the agent's handle on it. Run as a module, this file is the zygote itself.
"""

import ctypes
import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.wire import Message

_FDS_PER_PACKET = 200
_PACKET_BYTES = 65536
_PR_SET_PDEATHSIG = 1
_ENVIRONMENT = {
    "DGLBACKEND": "pytorch",
    # Thread pools do not survive a fork. Workers raise their own count afterwards.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "PYTORCH_NVML_BASED_CUDA_CHECK": "1",
    "PYTHONUNBUFFERED": "1",
}


class Zygote:
    def __init__(self, on_news: Callable[[Message], None]) -> None:
        """`on_news` hears of each fork and exit, and of the zygote's own end."""
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                env=os.environ | _ENVIRONMENT,
                start_new_session=True,
            )
        self.pid = self._process.pid
        self._gpus: Future[int] = Future()
        threading.Thread(target=self._read, args=(on_news,), daemon=True).start()

    def await_gpus(self) -> int:
        return self._gpus.result()

    def fork(self, task: str, fds: list[int]) -> None:
        """`fds` are the task's log, its control socket and whatever else it inherits."""
        for start in range(0, len(fds), _FDS_PER_PACKET):
            socket.send_fds(self._socket, [b"{}"], fds[start : start + _FDS_PER_PACKET])
        self._socket.send(json.dumps({"fork": task}).encode())

    def kill_tasks(self) -> None:
        self._socket.send(b'{"kill": true}')

    def close(self) -> None:
        """Returns when the zygote and all its tasks have gone."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5 if self._gpus.done() else 0)
        self._process.kill()
        self._process.wait()

    def _read(self, on_news: Callable[[Message], None]) -> None:
        with suppress(ConnectionError):
            while packet := self._socket.recv(_PACKET_BYTES):
                news = json.loads(packet)
                if "gpus" in news:
                    self._gpus.set_result(news["gpus"])
                elif "import_error" in news:
                    problem = f"torch or DGL does not import ({news['import_error']})."
                    self._gpus.set_exception(InputError(f"{problem} Reinstall with scripts/install-hosts."))
                else:
                    on_news(news)
        if not self._gpus.done():
            self._gpus.set_exception(
                RunError("Python died while it imported torch. Check the host's memory.")
            )
        on_news({"gone": True})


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
            packet, received, _, _ = socket.recv_fds(self._agent, _PACKET_BYTES, _FDS_PER_PACKET)
            if not packet:
                return
            fds += received
            order = json.loads(packet)
            if "fork" in order:
                self._fork(order["fork"], fds)
                fds = []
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


def main() -> None:
    parent = _Parent(socket.socket(fileno=int(sys.argv[1])))
    gc.disable()  # importing makes no garbage worth the passes
    try:
        importlib.import_module("dgtp_launch.tasks.main")
    except Exception as error:
        parent.report(import_error=f"{type(error).__name__}: {error}"[:500])
        return
    gc.freeze()  # so that collections in a task do not copy the shared pages
    gc.enable()
    parent.report(gpus=sys.modules["torch"].cuda.device_count())
    with suppress(ConnectionError):
        parent.serve()
    parent.kill_all()
    os._exit(0)  # tearing torch down takes a second


if __name__ == "__main__":
    main()
