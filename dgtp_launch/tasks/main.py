"""The life of a task process, from just after the fork."""

import ctypes
import threading
from collections.abc import Callable

from dgtp_launch.spec.control.legs import (
    Assignment,
)
from dgtp_launch.spec.control.wire import Wire
from dgtp_launch.spec.shape import Role
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.errands import run_errand
from dgtp_launch.tasks.parameter_server import run_parameter_server
from dgtp_launch.tasks.predictor import run_predictor
from dgtp_launch.tasks.sampler import run_sampler
from dgtp_launch.tasks.store import run_store
from dgtp_launch.tasks.worker import run_worker

_ROLES: dict[Role, Callable[[TaskContext], None]] = {
    "store": run_store,
    "sampler": run_sampler,
    "worker": run_worker,
    "ps": run_parameter_server,
    "predictor": run_predictor,
}
_REPLY_SECONDS = 60
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _PR_SET_NAME = -1, -4, 15


def run_task(control_fd: int, fds: list[int]) -> None:
    """A task that is done, or has failed, waits to be ended. Only an errand returns."""
    control = Wire(control_fd, control_fd)
    if not isinstance(first := control.receive(), Assignment):
        control.send(run_errand(first))
        control.finish(_REPLY_SECONDS)
        return
    context = TaskContext(control, first, fds)
    libc = ctypes.CDLL(None)
    libc.prctl(_PR_SET_NAME, f"dgtp-{context.task.name}".encode())
    if context.task.role in ("worker", "ps", "predictor") and hasattr(libc, "mallopt"):
        # By default each large tensor is mapped afresh, and its page faults cost more than its arithmetic.
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)

    def work() -> None:
        context.connect()
        _ROLES[context.task.role](context)

    context.guard(work)
    threading.Event().wait()
