"""The agent's handle on its zygote, the process that forks every task."""

import json
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from dgtp_launch.spec.control.wire import Message
from dgtp_launch.spec.errors import InputError, RunError

FDS_PER_PACKET = 200
PACKET_BYTES = 65536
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
                [sys.executable, "-m", f"{__name__}_main", str(theirs.fileno())],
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
        for start in range(0, len(fds), FDS_PER_PACKET):
            socket.send_fds(self._socket, [b"{}"], fds[start : start + FDS_PER_PACKET])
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
            while packet := self._socket.recv(PACKET_BYTES):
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
