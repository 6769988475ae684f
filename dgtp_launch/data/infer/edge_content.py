"""What an edge list's first rows show, where neither a header nor a table of nodes says it."""

import re
from collections.abc import Sequence
from typing import Literal

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import are_names
from dgtp_launch.data.ingest.edge_data import EARLIEST_TIMESTAMP
from dgtp_launch.data.sources.header import is_number

Form = Literal["pair", "triple", "relation last"]
"""`source target other`, `source relation target` and `source target relation`."""

_COLUMN_NAME = re.compile(
    r"(.*_)?ids?|(id|node|vertex|entity|user|item|protein|gene|page|author|name|col|column)_?[12ab]?"
    r"|weight|rating|score|count|value|time|timestamp|date|follower|followee|sender|receiver|parent|child"
    r"|movie|product|customer|citing|cited|start|end|origin"
)
# Dates, times, and the attributes that networkx writes.
_NO_NAME = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}.*|\d\d?:\d\d.*|\{.*")
_NO_RELATIONS = {"", "directed", "undirected", "mixed", *sum(names.SPLIT_WORDS.values(), ())}
_FEW_RELATIONS = 20


def begins_with_an_edge(sample: Sequence[list[str]]) -> bool | None:
    """From some columns. False if the first row is a header, and None if it could be either."""
    first, columns = [cell for cells in sample for cell in cells[:1]], [set(cells[1:]) for cells in sample]
    if not first or any(map(is_number, first)):
        return True
    if any(_are_numbers(column) for column in columns):
        return False
    if any(cell in column for cell in first if cell for column in columns):
        return True
    if any(_COLUMN_NAME.fullmatch(names.plain(cell)) or cell.endswith(("Id", "ID")) for cell in first):
        return False
    if not all(columns):
        return True
    alike = [
        _pattern(cell) in set(map(_pattern, column)) for cell, column in zip(first, columns, strict=True)
    ]
    if all(alike) and any(character.isdigit() for character in "".join(first)):
        return True
    return None if any(alike) else False


def _pattern(cell: str) -> tuple[bool, ...]:
    return any(map(str.isdigit, cell)), "/" in cell, "@" in cell


def _are_numbers(cells: set[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in names.NO_VALUE]
    return bool(present) and all(map(is_number, present))


def _are_measures(cells: set[str]) -> bool:
    """By most of the cells, so that a slip among weights does not make each a relation."""
    present = [cell for cell in cells if cell.lower() not in names.NO_VALUE]
    numbers = [float(cell) for cell in present if is_number(cell)]
    return 2 * len(numbers) > len(present) and not all(number.is_integer() for number in numbers)


def may_be_ids(cells: Sequence[str]) -> bool:
    """Fractions, dates and a column of one value are none."""
    different = set(cells)
    is_constant = len(different) == 1 and len(cells) > _FEW_RELATIONS
    return not (
        is_constant
        or _are_measures(different)
        or all(_NO_NAME.fullmatch(each) or not each for each in different)
    )


def may_be_relations(cells: Sequence[str]) -> bool:
    """Gephi's `Type` only says whether an edge is directed."""
    different = set(cells)
    if {cell.lower() for cell in different} <= _NO_RELATIONS or _are_measures(different):
        return False
    return not all(_NO_NAME.fullmatch(cell) for cell in different - {""})


def are_relation_names(cells: Sequence[str]) -> bool:
    """For a column that no header vouches for: words that repeat, unlike a remark on each edge."""
    different = set(cells)
    varied = len(cells) > _FEW_RELATIONS and are_names(len(different), len(cells))
    numbers = _are_numbers(different) or 2 * sum(map(is_number, cells)) > len(cells)
    return may_be_relations(cells) and not numbers and not varied


def form_of(first: Sequence[str], second: Sequence[str], third: Sequence[str]) -> Form | None:
    """From three columns. None where two forms are plausible."""
    sources, middle, last = set(first), set(second), set(third)
    if {cell.lower() for cell in last} <= {"", "directed", "undirected"}:
        return "pair"
    if _are_measures(last) or all(_NO_NAME.fullmatch(cell) or not cell for cell in last):
        return "pair"
    if _are_numbers(middle) and _are_numbers(last):
        return "pair" if _are_no_ids(last, sources | middle) else None
    ends_first: Form = "relation last" if are_relation_names(third) else "pair"
    middle_meets, last_meets = bool(middle & sources), bool(last & sources)
    if _are_numbers(last):
        if not _are_numbers(sources):
            return "pair" if middle_meets or len(middle) > min(len(last), _FEW_RELATIONS) else None
        # Ratings from 1 to 5 are among numbered users' ids too.
        return "triple" if last_meets and len(middle) <= len(last) else None
    if middle_meets != last_meets:
        return ends_first if middle_meets else "triple"
    # Where no target is a source, or a relation is an entity too, only their numbers tell.
    few = len(sources | middle | last) // 10 if middle_meets else _FEW_RELATIONS
    if 2 * len(last) <= len(middle) and len(last) <= few:
        return ends_first
    return "triple" if 2 * len(middle) <= len(last) and len(middle) <= few else None


def _are_no_ids(numbers: set[str], others: set[str]) -> bool:
    """Whether a third column of whole numbers can be neither targets nor relations."""
    if len(numbers) == 1 or not numbers or not all(map(is_number, numbers)):
        return True
    if not any(cell.isdigit() for cell in numbers) and any(cell.isdigit() for cell in others):
        return True  # 4.0 beside 17
    values = [float(cell) for cell in numbers]
    largest = max((float(cell) for cell in others if is_number(cell)), default=0)
    return min(values) < 0 or min(values) > EARLIEST_TIMESTAMP > largest
