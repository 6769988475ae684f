"""The entry point of the partitioner's process. `child.py` starts it."""

import ctypes
import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

from dgtp_launch.data.partition.child import Reporter, Request
from dgtp_launch.data.room import explaining_disk_errors
from dgtp_launch.spec.errors import LaunchError

_PR_SET_PDEATHSIG = 1


def _die_with(parent: int) -> None:
    """Only the kernel can do this: METIS runs for minutes without returning to Python."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        sys.exit(1)


def main() -> None:
    _die_with(int(sys.argv[1]))
    request = Request.model_validate(json.load(sys.stdin))
    # If memory runs out, the kernel should end this process and not somebody else's.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    # Standard output now carries only events; what the libraries print goes to the log.
    reporter = Reporter(os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)
    try:
        from dgtp_launch.data.partition.build import build

        with explaining_disk_errors(request.folder.parent):
            build(request, reporter)
    except LaunchError as error:
        reporter.fail(error)


if __name__ == "__main__":
    main()
