"""Categories or tags that are too many for a feature each share features, which their hashes choose."""

from hashlib import blake2b

import numpy as np

from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.encoders.base import Encoder, FitRows
from dgtp_launch.data.encoders.categories import category_cells
from dgtp_launch.spec.data.dataset import FeatureSource

USUAL_WIDTH = 512
# Two categories often share one feature, and hardly ever both.
_MARKS = 2


class Hashed(Encoder):
    remark = "Missing categories are 0 in every feature"

    def __init__(self, name: str, source: FeatureSource | None = None, width: int = USUAL_WIDTH) -> None:
        super().__init__(name, source)
        self._width = width

    def survey(self, batch: Columns, rows: FitRows) -> int:
        cells, codes = category_cells(batch, self.name, are_tags=True)
        return int(np.array([not cell for cell in cells])[codes].sum())

    def add(self, survey: int, columns: Columns) -> None:
        self.lacking += survey

    def fit(self, columns: Columns) -> FeatureSource:
        return FeatureSource(name=self.name, kind="hashed", width=self._width)

    def apply(self, batch: Columns) -> np.ndarray:
        cells, codes = category_cells(batch, self.name, are_tags=True)
        digests = (blake2b(tag.encode(), digest_size=4 * _MARKS).digest() for cell in cells for tag in cell)
        places = np.frombuffer(b"".join(digests), "<u4").reshape(-1, _MARKS) % self.source.width
        marks = np.zeros((len(cells), self.source.width), np.uint8)
        marks[np.repeat(np.arange(len(cells)), list(map(len, cells)))[:, None], places] = 1
        return marks[codes]
