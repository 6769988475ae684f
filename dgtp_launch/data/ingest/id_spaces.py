"""User 1 and movie 1 must not become one node. These checks look for two kinds of id in one list of edges."""

import re

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.schema import EdgeTable
from dgtp_launch.data.text_ids import Ids
from dgtp_launch.spec.errors import InputError

_TYPE_NAMES = (
    *("user", "customer", "author", "actor", "student", "patient", "player", "person"),
    *("item", "movie", "product", "book", "song", "track", "business", "paper", "article", "artist", "game"),
    *("course", "merchant", "order", "post", "video", "tag", "group", "drug", "disease", "gene"),
)
_GAPS = ("NaN", "nan", "NULL", "null", "None", "N/A", "n/a", "#N/A", "<NA>", "\\N", "?", "-")
_FEWEST_COUNTED, _DENSE_SHARE, _UNEQUAL_SHARE = 10, 0.9, 0.85


def check_one_type(
    table: Table, schema: EdgeTable, pairs: np.ndarray, ids: Ids, as_format_2: bool, account: Account
) -> None:
    """For edges without a table of nodes, whose schema does not say of which types their ends are."""
    ends, seen, ascending = (schema.src_id_field, schema.dst_id_field), np.zeros((2, len(ids)), bool), 0
    for rows in scratch.passing(pairs):
        seen[0, pairs[rows, 0]] = seen[1, pairs[rows, 1]] = True
        ascending += int((pairs[rows, 0] < pairs[rows, 1]).sum())
    if not (seen[0] & seen[1]).any() and not table.file.is_matrix:
        return
    first, second = (re.sub(r"_?id$", "", names.plain(end)) for end in ends)
    are_nouns = first != second and first in _TYPE_NAMES and second in _TYPE_NAMES
    # A list of undirected edges, or of citations, also has ends that span different ids.
    counting = (
        ids.dtype.kind == "i"
        and 0.02 * len(pairs) < ascending < 0.98 * len(pairs)
        and _counting(ids[:], seen)
    )
    are_named = are_nouns or (counting and first != second and all(map(names.is_id_name, ends)))
    etype = f"{first}, has, {second}" if are_named else "user, has, item"
    fix = f"a meta.yaml that says `edge_data: [{{file_name: {table.path.name}, etype: [{etype}]}}]`"
    if (are_nouns and ":" not in ends[0]) if as_format_2 else (are_named or table.file.is_bipartite):
        why = "their names tell" if are_named else "the file's first lines tell"
        raise InputError(
            f"{table.path}: {' and '.join(ends)} share ids, and seem to be two types of node, as {why}. "
            f"Give its folder as --dataset, with {fix}. For one type, write that type twice in the etype."
        )
    if counting:
        account.warnings.append(
            f"{table.path.name}: {' and '.join(ends)} each count {counting}, as two types of node would. "
            f"They are read as one. For two, give its folder as --dataset, with {fix}."
        )


def _counting(ids: np.ndarray, seen: np.ndarray) -> str:
    """How the two ends count, if each has nearly all numbers from the same start to a height of its own."""
    (low, high, count), (other_low, other_high, other_count) = sorted(
        (*ids[own][[0, -1]].tolist(), own.sum()) for own in seen
    )
    is_dense = count >= max(_FEWEST_COUNTED, _DENSE_SHARE * high) and other_count >= _DENSE_SHARE * other_high
    are_two = is_dense and low == other_low in (0, 1) and high < _UNEQUAL_SHARE * other_high
    return f"from {low}, one to {high:,} and one to {other_high:,}" if are_two else ""


def check_end_types(table: Table, free: list[str], pairs: np.ndarray, nodes: int) -> None:
    """Some lists name each end's type in a column."""
    columns = [name for usual in names.END_TYPES if (name := names.find(usual, free))]
    known: dict[str, int] = {}
    type_of = np.full(nodes, -1, np.int32)
    for piece in table.pieces(columns) if len(columns) == 2 else ():
        codes = np.stack([piece.words(name).numbered(known) for name in columns], axis=1)
        ends = pairs[piece.rows.start : piece.rows.stop]
        type_of[ends] = np.where(type_of[ends] < 0, codes, type_of[ends])
        if (other := (type_of[ends] != codes).any(axis=1)).any():
            raise piece.error(
                f"by {' and '.join(columns)}, an id here stands for nodes of several types. Write a file for "
                "each relation, with its etype in a meta.yaml; or, if an id is one node whatever its type, "
                f"add --ignore {','.join(columns)}.",
                int(other.argmax()),
            )


def warn_of_gaps(index: NodeIndex, account: Account) -> None:
    """No table of nodes says whether such an id is meant."""
    if (known := index.known(_GAPS)).any():
        account.warnings.append(
            f"The edges name a node {names.listed(np.array(_GAPS)[known])}. If that stands for a missing "
            "end, remove those rows."
        )
