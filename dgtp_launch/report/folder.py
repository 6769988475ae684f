"""The run folder: where each file lies, and that no run overwrites another."""

import itertools
import os
from pathlib import Path

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.locks import Locking, flock


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.model_source = path / "model.py"
        self.data = path / "data.json"
        self.inputs = path / "inputs"
        self.graph = path / "graph"
        self.tensorboard = path / "tensorboard"
        self.profile = path / "profile.json"
        self.plan = path / "plan.json"
        self.metrics = path / "metrics.jsonl"
        self.checkpoints = path / "checkpoints"
        self.model = path / "model.pt"
        self.embeddings = path / "embeddings.npz"
        self.node_keys = path / "node_keys.npz"
        self.predictions = path / "predictions.npz"
        self.outcomes = path / "outcomes.json"
        self.trace = path / "trace.json"
        self.report = path / "report.html"
        self.logs = path / "logs"
        self.summary = path / "summary.json"
        self._lock_fd: int | None = None

    def __str__(self) -> str:
        here = Path.cwd()
        return str(self.path.relative_to(here) if self.path.is_relative_to(here) else self.path)

    @classmethod
    def existing(cls, path: Path) -> "RunFolder":
        folder = cls(path.absolute())
        if not folder.config.is_file():
            raise InputError(f"{path} is not a run folder: it has no config.yaml. Check the path.")
        return folder

    @classmethod
    def create(cls, out: Path | None, dataset_name: str) -> "RunFolder":
        """`out`, or else the first free name under runs/."""
        try:
            return cls._create(out, dataset_name)
        except OSError as error:
            raise InputError(
                f"Cannot make the run folder in {out or Path('runs').absolute()}: {error.strerror}. "
                "Name a place where you can write with --out."
            ) from None

    @classmethod
    def _create(cls, out: Path | None, dataset_name: str) -> "RunFolder":
        if out:
            folder = cls(out)
            out.mkdir(parents=True, exist_ok=True)
            folder.lock()
            check_unused(out)
            return folder
        for number in itertools.count(1):
            folder = cls(Path("runs", dataset_name + (f"-{number}" if number > 1 else "")).absolute())
            try:
                folder.path.mkdir(parents=True)
            except FileExistsError:
                continue
            folder.lock()
            return folder
        raise AssertionError

    def lock(self) -> None:
        """A file system that cannot lock a folder is used without."""
        fd = os.open(self.path, os.O_RDONLY)
        if flock(fd) is Locking.BUSY:
            os.close(fd)
            raise InputError(f"Another dgtp-launch is running in {self}. Wait for it, or stop it.")
        self._lock_fd = fd

    def unlock(self) -> None:
        if self._lock_fd is not None:
            os.close(self._lock_fd)
            self._lock_fd = None

    def append_log(self, name: str, text: bytes) -> None:
        self.logs.mkdir(exist_ok=True)
        with (self.logs / f"{name}.log").open("ab") as file:
            file.write(text)


def check_unused(out: Path) -> None:
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        resumable = f", or continue that run with --resume {out}" if RunFolder(out).config.exists() else ""
        raise InputError(f"{out} is already used, and is never overwritten. Choose another --out{resumable}.")
