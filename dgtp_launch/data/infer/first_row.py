"""A text file's first row may be an edge, a header, a line of counts, or the top of a matrix."""

import re
from dataclasses import replace

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer.edge_content import begins_with_an_edge
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.data.sources.header import PADDING, is_comment, is_number
from dgtp_launch.spec.errors import InputError

_ROWS_JUDGED = 1000
_SMALLEST_MATRIX = 4


def is_an_edge(table: Table) -> bool:
    """For a list whose first row has no usual names, where no table of nodes tells an id from a header."""
    for rows in (200, 50_000):
        if (verdict := begins_with_an_edge(table.sample(table.names[:3], rows))) is not None:
            return verdict
    raise InputError(
        f"{table.path}: its first row, {names.listed([cells[0] for cells in table.sample(table.names, 1)])}, "
        "could be an edge or a header. Begin the file with the header source,target or "
        "head,relation,tail, in its own separator."
    )


def after_counts(table: Table, expected: Expected, account: Account) -> Table | None:
    """The table without its first line, if that holds the number of rows, perhaps after that of the nodes."""
    first = next(
        (line for line in table.file.first_lines if line.strip(PADDING) and not is_comment(line)), ""
    )
    cells = re.split(r"[\s,;|]+", first.lstrip(" \ufeff").rstrip(PADDING + ",;|"))
    if len(cells) > 3 or not all(re.fullmatch(r"\d{1,15}", cell) for cell in cells):
        return None
    numbers = list(map(int, cells))
    try:
        rest = Table(table.path, replace(expected, first_row="counts"))
        ends = rest.sample(rest.names[:2], _ROWS_JUDGED)
    except InputError:
        return None
    ids, is_narrower = {cell for end in ends for cell in end}, len(cells) < len(rest.names)
    largest = max((int(cell) for cell in ids if cell.isdecimal() and len(cell) < 20), default=-1)
    # The number of nodes is above every id, or is how many ids there are. An edge's end seldom is either.
    tells_nodes = len(ends[0]) > 3 and (min(numbers) >= largest or len(ids) in numbers)
    if not (is_narrower or tells_nodes):
        return None
    is_count = rest.rows in numbers or (is_narrower and numbers[-1] in (2 * rest.rows, rest.rows / 2))
    # A ring's or a path's last edge looks the same.
    may_be_edge = not is_narrower and (set(cells) <= ids or max(numbers) - min(numbers) == 1)
    if is_count and not may_be_edge:
        account.lines.append(f"The first line of {table.path.name} holds counts, and is no edge.")
        return rest
    if is_narrower:
        raise InputError(
            f"{table.path}: line 1, {' '.join(cells)}, seems to hold counts, but {rest.rows:,} rows follow. "
            "Check that the file is whole, and remove that line."
        )
    if is_count or (rest.rows >= 20 and max(numbers) > 2 * largest):
        account.warnings.append(
            f"{table.path.name}: line 1, {' '.join(cells)}, is read as an edge, though it may hold counts. "
            f"If it does, remove it. The file has {rest.rows:,} more rows."
        )
    return None


def refuse_matrix(table: Table) -> None:
    """A matrix is square, perhaps with names along its sides, and is full of zeros."""
    if len(table.names) < _SMALLEST_MATRIX or (
        table.has_header and len(table.names) < 3 * _SMALLEST_MATRIX // 2
    ):
        return
    if len(table.head.rows) > len(table.names) + 1:
        return
    inner = [cell for column in table.sample(table.names[1:50], 50) for cell in column[1:]]
    zeros = sum(not cell or (is_number(cell) and float(cell) == 0) for cell in inner)
    are_marks = set(inner) <= {"0", "1", "0.0", "1.0"} or 3 * zeros > len(inner)
    if (
        zeros
        and are_marks
        and all(is_number(cell) for cell in inner if cell)
        and abs(table.rows - len(table.names)) <= 1
    ):
        raise InputError(
            f"{table.path} is an adjacency matrix, and no list of edges. Save its numbers with numpy.save, "
            "and give that .npy file as --edges; or write one edge a row."
        )
