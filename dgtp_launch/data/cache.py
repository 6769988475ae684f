"""The folder of finished partitions: private, shared between jobs, and never half written."""

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.locks import taking_turns
from dgtp_launch.spec.files.stored import load
from dgtp_launch.spec.progress import Progress

MANIFEST = "partition.json"
STEPS = "steps"
"""The folder in a draft that holds what an interrupted preparation goes on from."""


def make_private_folder(folder: Path) -> Path:
    """Folders that exist keep their mode: they may be the user's own."""
    if not folder.parent.exists():
        make_private_folder(folder.parent)
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder


def later_manifest(key: str) -> str:
    """The name of a second manifest, which says that a partition is right for this key too."""
    return f"partition-{key}.json"


def intact_partition(folder: Path, manifest: str = MANIFEST) -> Partition | None:
    """The manifest, if it can be read and every file that it names is there at its size."""
    try:
        partition = load(Partition, folder / manifest)
        for name, file in partition.files.items():
            if (folder / f"{name}.npy").stat().st_size != file.size_bytes:
                return None
    except (InputError, OSError):
        return None
    return partition


def locked(target: Path, progress: Progress) -> AbstractContextManager[None]:
    """Keep other jobs from making `target` too. A killed job does not keep the lock."""
    return taking_turns(
        target.with_name(f".{target.name}.lock"),
        lambda: progress.bar(f"Waiting for another job to prepare {target.name}"),
    )


@contextmanager
def drafting(target: Path) -> Iterator[Path]:
    """An empty folder that takes the place of `target` if the block succeeds. Hold the lock on `target`."""
    with scratch_for(target) as draft:
        yield draft
        replace_folder(target, draft)


@contextmanager
def scratch_for(target: Path) -> Iterator[Path]:
    """A folder beside `target`. Hold the lock on `target`.

    It is empty before the block and gone after it, unless a failed block leaves finished steps in it.
    """
    draft = target.with_name(f".{target.name}.draft")
    if not _has_steps(draft):
        shutil.rmtree(draft, ignore_errors=True)
    try:
        yield make_private_folder(draft)
        forget_steps(draft)
    finally:
        if not _has_steps(draft):
            shutil.rmtree(draft, ignore_errors=True)


def _has_steps(draft: Path) -> bool:
    return any((draft / STEPS).glob("*.json"))


def forget_steps(draft: Path) -> None:
    """With the temporary folders that a killed process left."""
    for folder in (draft / STEPS, *draft.glob(".scratch-*")):
        shutil.rmtree(folder, ignore_errors=True)


def replace_with_empty(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    make_private_folder(folder)


def replace_folder(target: Path, draft: Path) -> None:
    if os.path.lexists(target):
        shutil.rmtree(target)
    draft.rename(target)
