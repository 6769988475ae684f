"""Each text of a column gets a feature of its own. With tags, a cell may list several: `a|b`."""

from typing import Any, Literal

import numpy as np

from dgtp_launch.data.columns.base import TAG_MARK, Columns
from dgtp_launch.data.encoders.base import Encoder, FitRows
from dgtp_launch.spec.data.dataset import FeatureSource

MAX_CATEGORIES = 10_000


def category_cells(batch: Columns, name: str, are_tags: bool) -> tuple[list[set[str]], np.ndarray]:
    """The categories in each different cell, and each row's place among those cells."""
    text, gaps = batch.words(name), {"", *(batch.missing(name) or ())}
    tags = (map(str.strip, word.split(TAG_MARK)) if are_tags else [word] for word in text.words)
    return [set(cell) - gaps for cell in tags], text.codes


class Categories(Encoder):
    remark = "Missing or new categories count as none of the categories"

    def __init__(self, name: str, source: FeatureSource | None, kind: Literal["categories", "tags"]) -> None:
        self._kind = kind
        self._found: set[str] = set()
        super().__init__(name, source)

    def restore(self, source: FeatureSource) -> None:
        self.source, self._found = source, set(source.categories)
        self._place = {category: number for number, category in enumerate(source.categories)}

    def survey(self, batch: Columns, rows: FitRows) -> Any:
        cells, codes = category_cells(batch, self.name, self._kind == "tags")
        lacking = np.array([not cell or (self.is_fitted and not cell <= self._found) for cell in cells])
        counted = () if self.is_fitted else np.unique(codes[rows.counted])
        return set().union(*(cells[code] for code in counted)), int(np.count_nonzero(lacking[codes]))

    def add(self, survey: Any, columns: Columns) -> None:
        self._found, self.lacking = self._found | survey[0], self.lacking + survey[1]
        if len(self._found) > MAX_CATEGORIES:
            self.fit(columns)

    def fit(self, columns: Columns) -> FeatureSource:
        if not 0 < len(self._found) <= MAX_CATEGORIES:
            fix = "Give it the role hashed or text in a schema" if self._found else "Fill it"
            raise columns.error(
                f"{self.name} has {'too many' if self._found else 'no'} different texts: from 1 to "
                f"{MAX_CATEGORIES:,} can be categories. {fix}, or leave it out of the features."
            )
        categories = sorted(self._found)
        return FeatureSource(name=self.name, kind=self._kind, width=len(categories), categories=categories)

    def apply(self, batch: Columns) -> np.ndarray:
        cells, codes = category_cells(batch, self.name, self._kind == "tags")
        marks = np.zeros((len(cells), len(self._place)), np.uint8)
        for row, cell in zip(marks, cells, strict=True):
            row[[self._place[tag] for tag in cell if tag in self._place]] = 1
        return marks[codes]
