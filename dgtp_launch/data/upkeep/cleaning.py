"""`clean` removes from the launcher's data folder what no run needs."""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from secrets import token_hex

from dgtp_launch.data.upkeep import locks, survey
from dgtp_launch.data.upkeep.survey import Item, Need
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.files.locks import Locking


@dataclass(frozen=True)
class Outcome:
    name: str
    size_bytes: int
    need: Need
    reason: str
    is_removed: bool
    """Or would be, in a dry run."""
    problem: str = ""


def clean_data(
    data_dir: Path, names: Sequence[str] = (), everything: bool = False, dry_run: bool = False
) -> list[Outcome]:
    """Remove what is old, and with `everything` what is spare. With `names`, only those, unless needed."""
    data_dir, wanted = data_dir.expanduser().absolute(), {Path(name).name for name in names}
    known = [
        item.path.name
        for item in (*survey.partitions(data_dir), *survey.downloads_and_leftovers(data_dir, {}))
    ]
    if unknown := sorted(wanted - set(known)):
        raise InputError(
            f"The data folder {data_dir} has nothing named {unknown[0] or names[0]}. "
            + (suggestion(unknown[0], known) if known else "Check --data-dir.")
        )
    most = Need.UNKNOWN if wanted else Need.SPARE if everything else Need.OLD
    outcomes: list[Outcome] = []
    kept: dict[str, Need] = {}

    def settle(item: Item) -> Outcome:
        is_chosen = not wanted or item.path.name in wanted
        outcome = _settle(item, most if is_chosen else None, dry_run)
        if is_chosen:
            outcomes.append(outcome)
        return outcome

    for item in survey.partitions(data_dir):
        if not (outcome := settle(item)).is_removed:
            kept[item.source] = max(outcome.need, kept.get(item.source, Need.OLD))
    for item in survey.downloads_and_leftovers(data_dir, kept):
        settle(item)
    return outcomes


def _settle(item: Item, most: Need | None, dry_run: bool) -> Outcome:
    name, size_bytes = item.path.name, _size_bytes(item.path)
    # Under this name nothing finds it half removed, and no job waits for the removal.
    doomed = item.path.with_name(survey.REMOVING + token_hex(8))
    need, reason = Need.NEEDED, "a job is using it now"
    try:
        with locks.exclusive(item.locks) as locking:
            if item.path.is_symlink():
                reason = "it is a link of your own"
            elif locking is Locking.UNSUPPORTED:
                reason = "this file system has no locks to show if a job is using it; remove it by hand"
            elif locking is Locking.HELD:
                need, reason = item.judge()
            if most is None or need > most or dry_run:
                return Outcome(name, size_bytes, need, reason, most is not None and need <= most)
            item.path.rename(doomed)
            if item.records:
                shutil.rmtree(item.records, ignore_errors=True)
        shutil.rmtree(doomed) if doomed.is_dir() else doomed.unlink()
    except FileNotFoundError:
        pass  # Its job, or another `clean`, got there first.
    except OSError as error:
        problem = f"Cannot remove {item.path}: {error.strerror or error}. Check its permissions."
        return Outcome(name, size_bytes, need, reason, False, problem)
    return Outcome(name, size_bytes, need, reason, True)


def _size_bytes(path: Path) -> int:
    """Links are not followed."""
    files = [path]
    if path.is_dir() and not path.is_symlink():
        files = [Path(folder, name) for folder, _, names in os.walk(path) for name in names]
    total = 0
    for file in files:
        with suppress(OSError):
            total += file.lstat().st_size
    return total
