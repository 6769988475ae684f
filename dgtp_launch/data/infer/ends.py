"""An edge's ends are the two columns whose values are node ids, or that share values and repeat."""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

from dgtp_launch.data import names
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer import edge_content
from dgtp_launch.data.ingest.index import NodeIndex

_ROWS_JUDGED, _COLUMNS_JUDGED = 20_000, 8
_FEWEST_ROWS = 8
_RELATED = 0.25
"""The affinity from which two columns seem to hold ids of one kind."""


class EndEvidence:
    """It judges the first rows of the columns that could be ends."""

    def __init__(self, table: Table, candidates: Sequence[str], indexes: Sequence[NodeIndex | None]) -> None:
        self._table, self._candidates, self._indexes = table, candidates[:_COLUMNS_JUDGED], indexes

    @cached_property
    def _cells(self) -> dict[str, list[str]]:
        """Of those that may hold ids. 7.0 counts as 7."""
        cells = dict(zip(self._candidates, self._table.sample(self._candidates, _ROWS_JUDGED), strict=True))
        return {
            n: [c.removesuffix(".0") for c in each]
            for n, each in cells.items()
            if edge_content.may_be_ids(each)
        }

    @cached_property
    def _different(self) -> dict[str, set[str]]:
        return {name: set(cells) for name, cells in self._cells.items()}

    def is_key(self, name: str) -> bool:
        rows = len(self._cells.get(name, ()))
        return rows >= (3 if names.is_id_name(name) else _FEWEST_ROWS) and len(self._different[name]) == rows

    def _span(self, name: str) -> tuple[int, int] | None:
        are_whole = all(re.fullmatch(r"-?\d{1,20}", cell) for cell in self._different[name])
        numbers = list(map(int, self._different[name])) if are_whole else []
        return (min(numbers), max(numbers)) if numbers else None

    def affinity(self, first: str, second: str) -> float:
        """From 0 to 1: how many of their values they share, or how much of their range."""
        if first not in self._cells or second not in self._cells:
            return 0.0
        one, other = self._different[first], self._different[second]
        shared = len(one & other) / max(1, len(one | other))
        a, b = self._span(first), self._span(second)
        if a and b and min(len(one), len(other)) > 10:
            shared = max(
                shared, 0.9 * (min(a[1], b[1]) - max(a[0], b[0])) / (max(a[1], b[1]) - min(a[0], b[0]))
            )
        elif len(self._cells[first]) == _ROWS_JUDGED and len(one & other) > 10:
            shared = max(shared, _RELATED)
        return shared

    def best_pair(self, among: Sequence[str]) -> tuple[float, list[str]]:
        pairs = combinations([name for name in among if name in self._cells], 2)
        return max(
            ((self.affinity(*pair), list(pair)) for pair in pairs),
            key=lambda each: each[0],
            default=(0.0, []),
        )

    def names_nodes(self, name: str) -> bool:
        cells = self._cells.get(name, [])[:500]
        return any(
            index is None or 2 * index.known(cells).sum() > len(cells) for index in self._indexes
        ) and bool(cells)

    def no_ends(self) -> dict[str, str]:
        """Those of the first two columns, in turn, that plainly are no ends, each with the reason."""
        left, found = list(self._candidates), {}
        while len(left) > 2:
            for name in left[:2]:
                if why := self._why_no_end(name, [other for other in left if other != name]):
                    found[name] = why
                    left.remove(name)
                    break
            else:
                break
        return found

    def _why_no_end(self, name: str, others: list[str]) -> str | None:
        likely = [other for other in others if self.names_nodes(other)]
        if len(likely) < 2:
            return None
        affinity, pair = self.best_pair(likely)
        if name not in self._cells:
            return (
                "holds no ids"
                if affinity >= _RELATED
                or (len(self._table.head.rows) > _FEWEST_ROWS and self._table.kind(name) == "date")
                else None
            )
        own = max(self.affinity(name, other) for other in likely)
        if self.is_key(name) and not all(map(self.is_key, pair)) and affinity >= max(_RELATED, own + 0.1):
            return "differs in every row"
        if (
            all(self._indexes)
            and not self.names_nodes(name)
            and (self.is_key(name) or name == self._candidates[0])
        ):
            return "holds no node's id"
        return None

    def doubt(self, ends: Sequence[str], others: Sequence[str]) -> tuple[bool, str] | None:
        """On ends that were taken for their place alone: whether they cannot stand, and why."""
        others = [name for name in others if self.names_nodes(name)]
        if not others or (self.affinity(*ends) >= _RELATED and not self.is_key(ends[0])):
            return None
        if self.is_key(key := ends[0]) and not self.is_key(ends[1]):
            if names.is_id_name(key) and names.is_id_name(ends[1]) and names.is_id_name(others[0]):
                return True, f"{key} differs in every row, so it is not an edge's end"
            is_rival = self.affinity(*ends) < 0.5 or self.affinity(ends[1], others[0]) >= 0.5
            if len(self._different[others[0]]) > 10 and is_rival:
                return False, f"{key} differs in every row, as a key does"
        affinity, pair = self.best_pair([*ends, *others])
        if affinity >= max(0.5, 2 * self.affinity(*ends)):
            return False, f"{' and '.join(pair)} share more of their values"
        return None
