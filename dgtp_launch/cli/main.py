"""The entry point: picks the command, and turns errors into messages and exit statuses."""

import errno
import io
import os
import signal
import sys
from contextlib import suppress

from dgtp_launch.cli.commands import COMMANDS, app
from dgtp_launch.cli.help import short_help
from dgtp_launch.spec.errors import InputError, LaunchError, suggestion

_MAKE_ROOM = "Free some space, or name another disk with --out, --data-dir or TMPDIR."


def _dispatch(arguments: list[str]) -> None:
    first = arguments[0] if arguments else "run"
    if first in ("-h", "--help"):
        print(short_help())
        return
    if not first.startswith("-") and first not in COMMANDS:
        raise InputError(f"{first} is not a command. {suggestion(first, COMMANDS)}")
    app(arguments if arguments and first in COMMANDS else ["run", *arguments], prog_name="dgtp-launch")


def _fail(message: str, status: int) -> None:
    with suppress(OSError):  # the terminal may have gone
        print(message, file=sys.stderr, flush=True)
    sys.exit(status)


def _fill_closed_streams() -> None:
    """With stdin closed, the next file to be opened would take its place in every child."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(fd, True)
    os.close(fd)


def main() -> None:
    _fill_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Under the C locale, a user's names may not be printable.
            stream.reconfigure(errors="backslashreplace")
    try:
        _dispatch(sys.argv[1:])
    except LaunchError as error:
        _fail(str(error), error.exit_status)
    except KeyboardInterrupt:
        _fail("Stopped by SIGINT.", 128 + signal.SIGINT)
    except OSError as error:
        fix = _MAKE_ROOM if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Check its rights and the disk."
        _fail(f"Cannot use {error.filename or 'a file'}: {error.strerror}. {fix}", 1)
