"""Running the partitioner in a child process, which gives its memory back when it ends.

The child reads its request from its standard input. It sends one JSON list per line on its standard output:
an event's name, then its values.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from pydantic import BaseModel

from dgtp_launch.data.locate import Source
from dgtp_launch.data.room import MEMORY_FIX
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.errors import InputError, LaunchError, RunError
from dgtp_launch.spec.interpreter import module_command
from dgtp_launch.spec.progress import Bar, Progress

READING = "reading.json"


class Request(BaseModel, frozen=True):
    source: Source
    options: DataOptions
    parts: int
    folder: Path
    how: Preparation = Preparation()
    data_dir: Path | None = None
    """Where the vectors of a sentence model are cached."""
    scratch: Path | None = None
    """Where large temporary files go, if not in `folder`."""
    earlier: list[Path] = []
    """Cached partitions of the same files, whose cut is taken if they have the same nodes."""
    schema_file: Path | None = None
    """With `inspect`: where to save the schema."""
    inspect: bool = False
    """Write only the `Reading`, to the file `READING`."""
    export: bool = False
    """Only add the DGL copy to the finished partition in `folder`."""


class Reporter(Progress, Bar):
    """The child's end. Bars do not nest, so it is its own bar."""

    def __init__(self, events: IO[str]) -> None:
        self._events = events

    def _send(self, *event: object) -> None:
        print(json.dumps(event), file=self._events, flush=True)

    def note(self, text: str) -> None:
        self._send("note", text)

    @contextmanager
    def bar(self, label: str, total: float | None = None) -> Iterator[Bar]:
        self._send("begin", label, total)
        yield self
        self._send("end")

    def update(self, done: float, detail: str = "") -> None:
        self._send("update", done, detail)

    def fail(self, error: LaunchError) -> None:
        self._send("input-error" if isinstance(error, InputError) else "run-error", str(error))


def build_in_child(request: Request, log: Path, progress: Progress) -> None:
    """`log` gets whatever the libraries print, and is kept only after a crash."""
    if request.how.in_process:
        from dgtp_launch.data.partition.build import build

        return build(request, progress)
    log.touch(mode=0o600)
    with log.open("wb") as log_file, tempfile.TemporaryFile(dir=request.folder) as request_file:
        request_file.write(_encode(request).encode())
        request_file.seek(0)
        child = subprocess.Popen(
            module_command("dgtp_launch.data.partition.child_main", str(os.getpid())),
            stdin=request_file,
            stdout=subprocess.PIPE,
            stderr=log_file,
            env=os.environ | {"DGLBACKEND": "pytorch", "PYTHONPATH": _search_path()},
            umask=0o077,
            start_new_session=True,
        )
    crashed = False
    with child:
        try:
            _relay(child.stdout or (), progress)
            crashed = child.wait() != 0
        finally:
            child.kill()
            if not crashed:
                log.unlink(missing_ok=True)
    if crashed:
        raise _crash(request.source, child.returncode, log)


def _search_path() -> str:
    """This process's own, without the working folder, which `python -m` and `python -c` put first."""
    entries = [path for path in map(Path, sys.path) if path.exists() and not path.samefile(".")]
    return os.pathsep.join(str(path.absolute()) for path in entries)


def _encode(request: Request) -> str:
    """Unlike pydantic's own JSON, this carries file names that are not valid UTF-8."""
    return json.dumps(request.model_dump(), default=str)


def _relay(events: Iterable[bytes], progress: Progress) -> None:
    with ExitStack() as open_bar:
        bar = Bar()
        for line in events:
            match json.loads(line):
                case ["note", text]:
                    progress.note(text)
                case ["begin", label, total]:
                    bar = open_bar.enter_context(progress.bar(label, total))
                case ["update", done, detail]:
                    bar.update(done, detail)
                case ["end"]:
                    open_bar.close()
                case ["input-error", message]:
                    raise InputError(message)
                case ["run-error", message]:
                    raise RunError(message)


def _crash(source: Source, status: int, log: Path) -> LaunchError:
    name = source.name
    if status == -signal.SIGKILL:
        return RunError(
            f"Partitioning {name} was killed by SIGKILL, most likely because the machine ran out of memory. "
            + MEMORY_FIX
        )
    if source.kind in ("dgl-partition", "dgl-graph") and -status in (signal.SIGABRT, signal.SIGSEGV):
        return InputError(
            f"DGL crashed while reading {source.path}, as it does on a damaged file. "
            f"Copy it again, or make it again. The log is {log}."
        )
    if status < 0:
        return RunError(
            f"Partitioning {name} was killed by {signal.Signals(-status).name}. Its log is {log}."
        )
    last_words = log.read_text(errors="replace").strip().rpartition("\n")[2][:300]
    return RunError(f"Partitioning {name} failed: {last_words}\nIts log is {log}.")
