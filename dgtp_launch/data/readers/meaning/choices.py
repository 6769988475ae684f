"""The flags that choose columns, as they apply to each table of a graph with several."""

from collections.abc import Sequence

from dgtp_launch.data.readers import names
from dgtp_launch.spec.errors import InputError


def within(pattern: str, owner: str, present: Sequence[str]) -> str | None:
    """A name, `TYPE.name` or `TYPE:name` as it applies to one type's columns. None if it matches none."""
    if names.matching(pattern, present):
        return pattern
    pattern = pattern.strip()
    prefix, mark, rest = (
        pattern[: len(owner)],
        pattern[len(owner) : len(owner) + 1],
        pattern[len(owner) + 1 :],
    )
    is_own = owner and prefix.lower() == owner.lower() and mark in (".", ":")
    return rest if is_own and names.matching(rest, present) else None


def all_within(patterns: Sequence[str], owner: str, present: Sequence[str]) -> list[str]:
    found = (within(pattern, owner, present) for pattern in patterns)
    return [pattern for pattern in found if pattern is not None]


def qualified(owner: str, name: str) -> str:
    return f"{owner}.{name}" if owner else name


def require_matches(flag: str, patterns: Sequence[str], tables: Sequence[tuple[str, Sequence[str]]]) -> None:
    """`tables` has the columns of each type. A misspelt name must not pass for another type's column."""
    for pattern in patterns:
        if not tables:
            raise InputError(f"{flag} {pattern} needs a table of nodes. Add one, or leave the flag out.")
        if all(within(pattern, owner, present) is None for owner, present in tables):
            every = [
                qualified(owner if len(tables) > 2 else "", name)
                for owner, present in tables
                for name in present
            ]
            raise InputError(
                f"{flag} {pattern} matches nothing in the tables. Choose from: {names.listed(every, 20)}."
            )
