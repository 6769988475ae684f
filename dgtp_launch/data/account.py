"""The steps of reading tell the user what they did, and what they doubt, through an `Account`."""

from dataclasses import dataclass, field


@dataclass
class Account:
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Each is on a reading that may be wrong, and names what decides it."""
    unused: list[str] = field(default_factory=list)
    is_for_any_model: bool = True
    """As in the `Reading`."""

    def add(self, other: "Account", subject: str = "", owner: str = "") -> None:
        """Take over what was said of one of several tables. `owner` goes before its columns' names."""
        self.lines += [f"{subject}: {line}" if subject else line for line in other.lines]
        self.warnings += [f"{subject}: {line}" if subject else line for line in other.warnings]
        self.is_for_any_model &= other.is_for_any_model
        self.unused += [f"{owner}.{name}" if owner else name for name in other.unused]
