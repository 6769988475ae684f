"""What `clean` prints of the launcher's data folder."""

from collections.abc import Sequence
from pathlib import Path

from dgtp_launch.data.upkeep.cleaning import Outcome
from dgtp_launch.data.upkeep.survey import Need
from dgtp_launch.spec.files.units import format_size

_HOW = {Need.SPARE: "`clean --all` removes {} more.", Need.UNKNOWN: "{} go only by name: `clean NAME`."}


def show_cleaned(data_dir: Path, outcomes: Sequence[Outcome], dry_run: bool) -> None:
    """One line each, however narrow the terminal, so that a name can be copied."""
    removed = "would remove" if dry_run else "removed"
    freed = [each.size_bytes for each in outcomes if each.is_removed]
    print(f"{data_dir}: " + (f"{removed} {format_size(sum(freed))}" if freed else "nothing to remove"))
    for each in sorted(outcomes, key=lambda each: (not each.is_removed, each.need, -each.size_bytes)):
        action = removed if each.is_removed else "kept"
        print(f"  {action} {each.name} ({format_size(each.size_bytes)}): {each.problem or each.reason}")
    for need, how in _HOW.items():
        if sizes := [each.size_bytes for each in outcomes if each.need == need and not each.is_removed]:
            print(how.format(format_size(sum(sizes))))
