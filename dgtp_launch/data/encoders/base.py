"""An encoder turns one column into features. It is fitted once, saved as a `FeatureSource`, and applied."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtp_launch.data.columns.base import Columns
from dgtp_launch.spec.data.dataset import FeatureSource
from dgtp_launch.spec.errors import InputError


@dataclass(frozen=True)
class FitRows:
    """The rows of a batch from which an encoder may take statistics."""

    counted: np.ndarray | slice
    sampled: np.ndarray
    """A mask of a few of those, which is the same however the file is ordered or cut into batches."""

    def part(self, rows: slice) -> "FitRows":
        return FitRows(
            self.counted if isinstance(self.counted, slice) else self.counted[rows], self.sampled[rows]
        )


class Encoder(ABC):
    """One with a `source` can be applied. One without has first to see every batch, and then to `finish`."""

    remark = ""
    """What became of the cells that it could not use, which `lacking` counts."""

    def __init__(self, name: str, source: FeatureSource | None) -> None:
        self.name, self.is_fitted, self.lacking = name, source is not None, 0
        if source is not None:
            self.restore(source)

    def restore(self, source: FeatureSource) -> None:
        self.source = source

    @abstractmethod
    def survey(self, batch: Columns, rows: FitRows) -> Any:
        """Check every cell. Threads call this side by side, and `add` gets their results in order."""

    @abstractmethod
    def add(self, survey: Any, columns: Columns) -> None: ...

    @abstractmethod
    def fit(self, columns: Columns) -> FeatureSource: ...

    def finish(self, columns: Columns) -> None:
        if not self.is_fitted:
            self.restore(self.fit(columns))
            self.is_fitted = True

    @abstractmethod
    def apply(self, batch: Columns) -> np.ndarray:
        """[rows, width], for rows that are in memory. A row's features do not depend on the other rows."""


class EmptyColumn(InputError):
    """None of the rows that an encoder may be fitted on has a value."""

    def __init__(self, columns: Columns, name: str) -> None:
        super().__init__(
            str(columns.error(f"{name} is empty in every row. Fill it, or use --ignore {name}."))
        )
        self.name = name


def other_width(columns: Columns, source: FeatureSource, width: int) -> Exception:
    return columns.error(
        f"{source.name} has {width} values per node, and the model was trained on "
        f"{source.width}. Give the same features as in training."
    )
