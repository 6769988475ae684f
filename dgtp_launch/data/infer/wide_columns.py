"""Columns that are neither numbers nor a few categories get a role here: text, dates or hashed categories."""

import re
from collections import Counter

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import TAG_MARK, are_names
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.encoders.dates import date_seconds
from dgtp_launch.data.encoders.ngrams import MOST_CHARACTERS, has_unspaced_script, tidied
from dgtp_launch.data.infer.roles import MAX_UNASKED_CATEGORIES
from dgtp_launch.data.schema import Role

_SAMPLE_ROWS = 4_000
_MOST_TAGS = 100_000
_PHRASES_SHARE = _SHARING_SHARE = _LISTS_SHARE = 0.2
_DIGIT = re.compile(r"\d")


def is_prose(table: Table, name: str, is_asked: bool = False) -> bool:
    """Whether its cells are phrases with words in common, as ids, codes, links and `Page 17` are not.

    Where the user asks for text, phrases are enough.
    """
    (sample,) = table.sample([name], _SAMPLE_ROWS)
    cells = list({cell[:MOST_CHARACTERS] for cell in sample if cell.lower() not in names.NO_VALUE})
    phrases, vocabularies = 0, []
    for cell, tidy, is_unspaced in zip(
        cells, tidied(cells).to_pylist(), has_unspaced_script(cells), strict=True
    ):
        words = set(tidy if is_unspaced else tidy.split())
        words = {word for word in words if word != " " and not _DIGIT.search(word)}
        phrases += len(words) > 1 and (is_unspaced or len(cell.split(maxsplit=1)) > 1)
        vocabularies.append(words)
    if not cells or phrases < _PHRASES_SHARE * len(cells):
        return False
    counts = Counter(word for words in vocabularies for word in words)
    sharing = sum(any(1 < counts[word] < len(cells) for word in words) for words in vocabularies)
    return is_asked or sharing >= _SHARING_SHARE * len(cells)


def wide_role(table: Table, name: str, is_text_asked: bool) -> tuple[Role, str]:
    """For a column that is no feature as numbers or as a few categories. With the reason.

    Every cell of a feature is checked here, while the column can still be left out.
    """
    if table.kind(name) == "date":
        return _date_role(table, name)
    return _text_role(table, name, is_text_asked) if table.kind(name) == "text" else ("ignore", "")


def _date_role(table: Table, name: str) -> tuple[Role, str]:
    low, high = np.inf, -np.inf
    for piece in table.pieces([name]):
        seconds = date_seconds(piece, name)
        low, high = np.fmin.reduce(seconds, initial=low), np.fmax.reduce(seconds, initial=high)
    return ("dates", "") if low < high else ("ignore", "its dates are all alike")


def _tag_count(table: Table, name: str) -> int:
    """0 unless many cells list several and those repeat, unlike the halves of a title with a `|`."""
    cells = set(table.head.sample(name))
    if sum(TAG_MARK in cell for cell in cells) < _LISTS_SHARE * len(cells):
        return 0
    tags = table.tags(name, most := min(table.rows // 2, _MOST_TAGS))
    return tags if tags <= most else 0


def _text_role(table: Table, name: str, is_asked: bool) -> tuple[Role, str]:
    if names.is_id_name(name):
        return "ignore", "it is named like an id"
    if table.variety(name, 1)[0] < 2:
        return "ignore", "its texts are all alike"
    role: Role
    if tags := _tag_count(table, name):
        role, why = "tags" if tags <= MAX_UNASKED_CATEGORIES else "hashed", "lists of tags"
    elif is_prose(table, name, is_asked):
        role, why = "text", "phrases" if is_asked else "phrases with words in common"
    elif not are_names(*table.variety(name)):
        role, why = "hashed", f"over {MAX_UNASKED_CATEGORIES} different texts, which repeat"
    else:
        return "ignore", "a new text in most rows, and no phrases: a key, a code or a link"
    for piece in table.pieces([name]):
        piece.text(name)
    return role, why
