"""The user chooses columns by flags and in a schema. These functions find what that means for one table."""

from collections.abc import Sequence
from dataclasses import replace

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.schema import SEPARATOR_NAMES, Column, Schema, TableSchema
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError, suggestion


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
                f"{flag} {pattern} matches nothing in the data. Choose from: {names.listed(every, 20)}."
            )


def ignored(present: Sequence[str], owner: str, options: DataOptions) -> set[str]:
    return {
        name
        for pattern in all_within(options.ignore, owner, present)
        for name in names.matching(pattern, present)
    }


def one_column(wish: str, present: Sequence[str]) -> str | None:
    """By its name, or by its number from 1."""
    found = names.matching(wish, present)
    if not found and wish.isdecimal() and len(wish) < 9 and int(wish):
        found = list(present[int(wish) - 1 : int(wish)])
    return found[0] if len(found) == 1 else None


def declared_column(table: TableSchema, key: str, columns: Columns) -> str:
    if (name := one_column(wish := getattr(table, key), columns.names)) is None:
        raise table.error(
            f"{_lacks(columns, wish)} for the {key}. {suggestion(wish, columns.names[:50])}", key
        )
    return name


def _lacks(columns: Columns, name: str) -> str:
    return f"{columns.origin} has no {columns.noun} {names.listed([name])}"


def declared_columns(
    table: TableSchema, columns: Columns, earlier: TableSchema | None, options: DataOptions
) -> dict[str, Column]:
    """By name, in the schema's order. A name beats a pattern. `earlier` is the table of training."""
    found: dict[str, Column] = {}
    for pattern, column in table.columns.items():
        if not (matches := names.matching(pattern, columns.names)) and options.for_prediction is None:
            raise table.error(
                f"{_lacks(columns, pattern)}. {suggestion(pattern, columns.names[:50])}", "columns", pattern
            )
        found |= {name: column for name in matches if name == pattern or name not in found}
    for name, column in [*(earlier.columns.items() if earlier else ()), *found.items()]:
        if isinstance(columns, Table) and column.missing is not None and name in columns.names:
            columns.declare_missing(name, column.missing)
    return found


def expecting(expected: Expected, table: TableSchema, schema: Schema) -> Expected:
    separator = next(
        (key for key, name in SEPARATOR_NAMES.items() if name == table.separator), table.separator
    )
    return replace(
        expected,
        likely_separator=schema.separator,
        separator=separator,
        first_row=table.first_row,
        missing=schema.missing,
    )


def text_facts(columns: Table) -> dict[str, object]:
    """How a text file was read, as keys of its schema."""
    separator = columns.file.separator
    return (
        {"separator": SEPARATOR_NAMES.get(separator, separator), "first_row": columns.file.first_row}
        if separator
        else {}
    )
