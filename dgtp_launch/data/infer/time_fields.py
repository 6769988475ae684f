"""Which column holds a table's time follows from --time, the schema or training. It is never guessed here."""

import re
from collections.abc import Sequence

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.infer.choices import declared_column, one_column, within
from dgtp_launch.data.schema import TableSchema
from dgtp_launch.spec.data.dataset import DataOptions

_ENDS_AS_TIME = re.compile(r".*(_at|_date|_time|_timestamp|_ts|_datetime)")


def time_of(
    table: TableSchema, columns: Columns, owner: str, earlier: TableSchema | None, options: DataOptions
) -> dict[str, str | None]:
    """The table's `time_field` and `time_format`. --time may list a column for each of several tables."""
    wishes = [options.time, *options.time.split(",")] if options.time else []
    name = next(
        filter(None, (one_column(within(w, owner, columns.names) or w, columns.names) for w in wishes)), None
    )
    if name is None and table.time_field:
        name = declared_column(table, "time_field", columns)
    if name is None and earlier and earlier.time_field in columns.names:
        name = earlier.time_field
    stated = options.time_format or table.time_format or (earlier.time_format if earlier else None)
    return {"time_field": name, "time_format": stated if name else None}


def is_time_name(name: str) -> bool:
    plain = names.plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))
    return plain in names.TIMES or bool(_ENDS_AS_TIME.fullmatch(plain))


def time_like(columns: Columns, among: Sequence[str] | None = None, dates_only: bool = False) -> str | None:
    """The column that most looks like the rows' time."""
    among = columns.names if among is None else among
    dated = [name for name in among if columns.kind(name) == "date"]
    usual = names.find_all(names.TIMES, dated if dates_only else among)
    usual += names.find_all(["timestamp"], among)
    named = [name for name in dated if is_time_name(name)]
    found = usual or (named if dates_only else named or dated)
    return found[0] if found and (usual or len(found) == 1 or not dates_only) else None
