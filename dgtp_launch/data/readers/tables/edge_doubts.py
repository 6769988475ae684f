"""Edge lists that could be read without an error, though hardly as they were meant."""

import re
from collections.abc import Sequence

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.tables.edge_list import EdgeList
from dgtp_launch.spec.errors import InputError

_TYPE_NAMES = (
    *("user", "customer", "author", "actor", "student", "patient", "player", "person"),
    *("item", "movie", "product", "book", "song", "track", "business", "paper", "article", "artist", "game"),
    *("course", "merchant", "order", "post", "video", "tag", "group", "drug", "disease", "gene"),
)
_ID_ENDING = re.compile(r"_?id$")
_GAPS = ("NaN", "nan", "NULL", "null", "None", "N/A", "n/a", "#N/A", "<NA>", "\\N", "?", "-")


def require_one_type(edges: EdgeList, pairs: np.ndarray, free: Sequence[str]) -> None:
    """User 1 and movie 1 must not become one node. `free` are the columns that have no role yet."""
    table = edges.table
    first, second = (_ID_ENDING.sub("", names.plain(end)) for end in edges.ends)
    are_two = first != second and first in _TYPE_NAMES and second in _TYPE_NAMES
    if are_two and len(np.intersect1d(pairs[:, 0], pairs[:, 1])):
        raise InputError(
            f"{table.path}: {' and '.join(edges.ends)} share ids, and seem to be two types of node. "
            f"Give its folder as --dataset, with a meta.yaml that says `edge_data: [{{file_name: "
            f"{table.path.name}, etype: [{first}, has, {second}]}}]`. For one type, name the columns "
            "source and target."
        )
    columns = [name for usual in names.END_TYPES if (name := names.find(usual, free))]
    if len(columns) < 2 or not len(pairs):
        return
    types = [table.words(name) for name in columns]
    known = np.unique([word for each in types for word in each.words])
    codes = np.concatenate([known.searchsorted(each.words)[each.codes] for each in types])
    nodes, one_type = pairs[:, :2].T.ravel(), np.empty(pairs[:, :2].max() + 1, codes.dtype)
    one_type[nodes] = codes
    if (other := one_type[nodes] != codes).any():
        raise table.error_in_file(
            f"by {' and '.join(columns)}, an id here stands for nodes of several types. Write a file for "
            "each relation, with its etype in a meta.yaml; or, if an id is one node whatever its type, add "
            f"--ignore {','.join(columns)}.",
            int(other.argmax()) % len(pairs),
        )


def require_true_triples(edges: EdgeList, free: Sequence[str]) -> None:
    """Sets for classifying triples mark the false ones with 0 or -1 in a fourth column."""
    table = edges.table
    if table.has_header or not edges.relation or table.names[3:] != ["column 4"] or "column 4" not in free:
        return
    if set(table.words("column 4").words) in ({"1", "0"}, {"1", "-1"}):
        raise InputError(
            f"{table.path} has no header, and its fourth column may mark some rows as no edges. Add a header "
            "that calls it label, with 0 for those, or weight; or add --ignore 'column 4'."
        )


def gap_lines(ids: np.ndarray) -> list[str]:
    """No table of nodes says whether such an id is meant."""
    if ids.dtype.kind != "U" or not len(gaps := ids[np.isin(ids, _GAPS)]):
        return []
    return [
        f"Warning: the edges name a node {names.listed(gaps)}. If that stands for a missing end, remove "
        "those rows."
    ]
