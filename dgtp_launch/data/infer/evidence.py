"""These functions look at a node table's values for what its names do not tell: keys, leaks and slips."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import Columns, Words
from dgtp_launch.data.columns.cells import DATE
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.encoders.labels import NO_CLASS, label_number, label_tags
from dgtp_launch.spec.errors import InputError

FEWEST_ROWS = 20
"""Fewer show nothing."""
_MOST_CLASSES, _MOST_SUSPECTS = 256, 64
_NUMBERS_GAPS = ("na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n", "-", "?")
_DATE_NAME = re.compile(r"date|(^|_)(day|dt|dob|born|birth|created|updated|joined|since|time)|_(at|on)$")
# 1954 to 2064, as days since 1900.
_FIRST_SERIAL, _LAST_SERIAL = 20_000, 60_000


def key_evidence(table: Table, name: str, as_format_3: bool) -> tuple[bool, str] | None:
    """For a column of numbers that may be a key: whether it surely is, and why."""
    first = (
        table.head.numbers(name)
        if table.kind(name) == "number" and table.rows >= FEWEST_ROWS
        else np.empty(0)
    )
    first = first[np.isfinite(first)].astype(np.float64)
    if not len(first) or (first != np.floor(first)).any() or len(np.unique(first)) < 0.99 * len(first):
        return None
    values = table.numbers(name)
    values = np.sort(values[np.isfinite(values)])
    steps = np.diff(values).astype(np.float64)
    if len(values) < FEWEST_ROWS or (values % 1).any() or np.count_nonzero(steps) < 0.99 * len(steps):
        return None
    typical, why = abs(float(values[len(values) // 2])), "has another whole number in every row"
    is_a_time = bool(_DATE_NAME.search(names.plain(name)))
    # A measurement in a small unit is long too, but all its values share a factor.
    unit = 1 if as_format_3 or np.abs(values).max() >= 2**63 else np.gcd.reduce(values.astype(np.int64))
    if names.is_id_name(name) or (typical >= 1e13 * unit and not is_a_time):
        return True, why
    # So many numbers, this close together, would repeat by chance.
    if (
        steps.all()
        and len(values) / (2 + 2 * np.median(steps)) >= 4 + 4 * (np.median(steps) > 1)
        and not is_a_time
    ):
        return True, f"{why}, as a counter does"
    is_code = typical >= 1e6 and values[len(values) // 4] * 10 > values[-1] and not is_a_time
    return (False, f"{why}, as an account's or a telephone's number does") if is_code else None


def _classes(values: np.ndarray | Words) -> np.ndarray:
    """A number for each row, with NaN where it has no value."""
    if isinstance(values, Words):
        return np.where(values.among(NO_CLASS), np.nan, values.codes)
    return values.astype(np.float64)


def _decides(column: np.ndarray, label: np.ndarray, is_regression: bool, fewest_rows: int) -> bool:
    both = np.isfinite(column) & np.isfinite(label)
    column, label = column[both], label[both]
    if len(label) < fewest_rows or (
        len(set(label[:2000].tolist())) < 2 and label.min(initial=np.inf) >= label.max(initial=-np.inf)
    ):
        return fewest_rows == 0 and len(np.unique(column)) <= _MOST_CLASSES
    if is_regression:
        ranks = [np.unique(each, return_inverse=True)[1] for each in (column, label)]
        return bool(column.min() < column.max() and abs(np.asarray(np.corrcoef(ranks))[0, 1]) > 0.9999)
    (values, rows), (classes, codes) = (np.unique(each, return_inverse=True) for each in (column, label))
    if (
        len(values) > _MOST_CLASSES
        or len(classes) > _MOST_CLASSES
        or (fewest_rows and 4 * len(values) > len(label))
    ):
        return False
    counts = np.bincount(rows * len(classes) + codes, minlength=len(values) * len(classes)).reshape(
        len(values), -1
    )
    wrong, wrong_by_majority = len(label) - counts.max(axis=1).sum(), len(label) - counts.sum(axis=0).max()
    return bool(wrong <= 0.02 * wrong_by_majority and (wrong_by_majority >= 5 or not fewest_rows))


def leaks(table: Table, label: str, features: Sequence[str], is_regression: bool) -> list[str]:
    """The features that tell the label. The first rows pick suspects, and all rows judge them."""

    def values(columns: Columns, name: str) -> np.ndarray:
        if columns.kind(name) == "date":  # The date of leaving is there only for those who left.
            return columns.words(name).gaps(columns.missing(name), names.NO_LABEL).astype(np.float64)
        is_numbers = columns.kind(name) == "number"
        return _classes(columns.numbers(name) if is_numbers else columns.words(name))

    single = [name for name in features if table.kind(name) in ("number", "text", "date")]
    if table.rows < FEWEST_ROWS or table.kind(label) not in ("number", "text"):
        return []
    try:
        first = values(table.head, label)
        suspects = [name for name in single if _decides(values(table.head, name), first, is_regression, 0)]
        whole = values(table, label) if suspects else first
        return [
            n
            for n in suspects[:_MOST_SUSPECTS]
            if _decides(values(table, n), whole, is_regression, FEWEST_ROWS)
        ]
    except InputError:
        return []  # Encoding names the cell.


def holds_serials(table: Table, name: str) -> bool:
    """Whether a column seems to have dates that a spreadsheet wrote as numbers of days."""
    if table.kind(name) not in ("number", "text"):
        return False
    if table.kind(name) == "number" and not _DATE_NAME.search(names.plain(name)):
        return False
    cells = [cell for cell in table.head.sample(name) if cell.lower() not in names.NO_LABEL]
    serials = sum(_FIRST_SERIAL <= label_number(cell) <= _LAST_SERIAL for cell in cells)
    dates = sum(bool(re.match(rf"{DATE}|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}$", cell)) for cell in cells)
    return serials > 0 and serials + dates == len(cells)


def lists_classes(words: Sequence[str]) -> bool:
    """Whether labels such as `p;q` are made of classes that other nodes have alone or in other company."""
    cells = [label_tags(word) for word in words if word.lower() not in NO_CLASS]
    counts = Counter(tag for cell in cells for tag in set(cell))
    shared = sum(all(counts[tag] > 1 for tag in cell) for cell in cells if len(cell) > 1)
    return (
        shared > 0
        and 2 * shared > sum(len(cell) > 1 for cell in cells)
        and (shared > 1 or len(counts) < len(cells))
    )


def slips(text: Words) -> list[str]:
    """Each group of texts that differ only in case or spaces, or in marks that a single row has."""
    sizes = dict(zip(text.words, np.bincount(text.codes, minlength=len(text.words)).tolist(), strict=True))
    by_letters, by_case = defaultdict(list), defaultdict(list)
    for word in (word for word in sizes if word.lower() not in NO_CLASS and np.isnan(label_number(word))):
        folded = " ".join(unicodedata.normalize("NFKC", word).casefold().split())
        by_case[folded].append(word)
        by_letters[re.sub(r"^[\W_]+|[\s.,;*_'\"]+$", "", folded)].append(word)
    groups = [
        *by_case.values(),
        *(group for group in by_letters.values() if min(map(sizes.__getitem__, group)) == 1),
    ]
    told = (
        " and ".join(f"{word[:40]!r} ({sizes[word]:,})" for word in group) for group in groups if group[1:]
    )
    return list(dict.fromkeys(told))


def gap_words(text: Words) -> tuple[list[str], bool]:
    """The labels that are taken for missing, and whether one of them could be meant as a class."""
    has_words = any(np.isnan(label_number(word)) for word in text.words if word.lower() not in names.NO_LABEL)
    found = sorted(
        word for word in text.words if word and word.lower() in (NO_CLASS if has_words else names.NO_LABEL)
    )
    return found, any(has_words or word.lower() not in _NUMBERS_GAPS for word in found)
