"""Where an agent under Slurm keeps staged files: in a folder of its own, which it removes when it ends.

The launcher's files are linked there, if this node sees them. On a node-local disk with room, each link then
gives way to a copy. Either way the file is checked like any other before it is used.
"""

import fcntl
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import default_data_dir

_PREFIX = "dgtp-launch-step-"
_VARIABLES = ("SLURM_TMPDIR", "LOCAL_SCRATCH", "TMPDIR")
# Not tmpfs, whose files would count against the job's memory.
_LOCAL_DISKS = {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs"}
_SPARE_BYTES = 1 << 30


def _file_system(folder: Path) -> str:
    real = folder.resolve()
    mounts = [each for each in psutil.disk_partitions(all=True) if real.is_relative_to(each.mountpoint)]
    return max(reversed(mounts), key=lambda each: len(each.mountpoint)).fstype if mounts else ""


def _is_usable(folder: Path) -> bool:
    with suppress(OSError):
        is_open = os.access(folder, os.W_OK | os.X_OK) and _file_system(folder) in _LOCAL_DISKS
        return is_open and shutil.disk_usage(folder).free > _SPARE_BYTES
    return False


def local_scratch() -> Path | None:
    """DGTP_SCRATCH decides, if it is set. Otherwise it is the first usual place that is on a local disk."""
    if chosen := os.environ.get("DGTP_SCRATCH"):
        return None if chosen.lower() == "off" else Path(chosen).absolute()
    usual = [*filter(None, map(os.environ.get, _VARIABLES)), "/tmp"]
    return next((folder for each in usual if _is_usable(folder := Path(each).absolute())), None)


class Scratch:
    def __init__(self, host_name: str) -> None:
        local = local_scratch()
        self._copies = local is not None
        parent = local or default_data_dir()
        # A lock may not reach other nodes, so each node looks only after its own folders.
        prefix = f"{_PREFIX}{host_name}+"
        try:
            parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(parent, prefix)
            self.folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
            self._lock = (self.folder / "opening").open("wb")
            with suppress(OSError):  # where nothing can be locked, nothing looks abandoned
                fcntl.flock(self._lock, fcntl.LOCK_EX)
            (self.folder / "opening").rename(self.folder / "lock")
        except OSError as error:
            raise InputError(
                f"cannot write to {parent}: {error.strerror}. Name another folder in DGTP_SCRATCH."
            ) from None

    def link(self, sha256: str, source: Path, size_bytes: int) -> None:
        with suppress(OSError), source.open("rb") as file:
            if os.fstat(file.fileno()).st_size == size_bytes:
                (self.folder / sha256).symlink_to(source)

    def bring_near(self, sha256: str, size_bytes: int) -> None:
        """Copying from the shared file system is much faster than sending through srun."""
        link, copy = self.folder / sha256, self.folder / "copy"
        if self._copies and link.is_symlink():
            try:
                if shutil.disk_usage(self.folder).free > size_bytes + _SPARE_BYTES:
                    shutil.copyfile(link, copy)
                    copy.replace(link)
            except OSError:  # a quota, perhaps; the link still serves
                copy.unlink(missing_ok=True)

    def remove(self) -> None:
        self._lock.close()  # first, or NFS would keep the open file under another name
        shutil.rmtree(self.folder, ignore_errors=True)


def _remove_abandoned(parent: Path, prefix: str) -> None:
    """An agent that was killed outright left its folder, and its lock is free."""
    with suppress(OSError):
        for folder in [each for each in parent.iterdir() if each.name.startswith(prefix)]:
            with suppress(OSError):
                if folder.lstat().st_uid == os.getuid():
                    with (folder / "lock").open("r+b") as lock:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder)
