"""A table's column of numbers, or of lists of them, becomes features. A gap takes the column's mean."""

from typing import Any

import numpy as np

from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.encoders.base import EmptyColumn, Encoder, FitRows, other_width
from dgtp_launch.data.encoders.scaling import Moments, chosen_method, fitted_scaling, scaled
from dgtp_launch.data.schema import ScaleChoice
from dgtp_launch.spec.data.dataset import FeatureSource


class Numbers(Encoder):
    remark = "Missing numbers take their column's mean"

    def __init__(self, name: str, source: FeatureSource | None = None, scale: ScaleChoice = "off") -> None:
        super().__init__(name, source)
        self._scale = scale
        self._sums: Any = 0
        self._counts: Any = 0
        self._moments: Moments | None = None
        self._samples: list[np.ndarray] = []

    def _rows(self, batch: Columns) -> np.ndarray:
        """In the file's own precision, since float32 cannot tell two timestamps a minute apart."""
        rows = batch.numbers(self.name)
        if self.is_fitted and batch.kind(self.name) == "empty":
            return np.full((len(rows), self.source.width), np.nan, np.float32)
        rows = rows[:, None] if rows.ndim == 1 else rows
        if self.is_fitted and rows.shape[1] != self.source.width:
            raise other_width(batch, self.source, rows.shape[1])
        return rows

    def _narrowed(self, rows: np.ndarray, batch: Columns) -> tuple[np.ndarray, bool]:
        """As float32, and whether there are gaps."""
        with np.errstate(over="ignore"):
            rows = rows.astype(np.float32, copy=False)
        if np.isfinite(rows).all():
            return rows, False
        if (infinite := np.isinf(rows).any(axis=1)).any():
            problem = (
                f"{self.name} is infinite, or too large for float32. Replace it, or leave the cell empty."
            )
            raise batch.error(problem, int(infinite.argmax()))
        return rows, True

    def survey(self, batch: Columns, rows: FitRows) -> Any:
        exact = self._rows(batch)
        values, has_gaps = self._narrowed(exact, batch)
        lacking, values = int(np.isnan(values).sum()) if has_gaps else 0, values[rows.counted]
        sums = (np.nansum if has_gaps else np.sum)(values, axis=0, dtype=np.float64)
        counts = (~np.isnan(values)).sum(axis=0) if has_gaps else np.full(values.shape[1], len(values))
        # A list is an array, whose places belong together.
        if self._scale == "off" or (self._scale == "auto" and exact.shape[1] > 1):
            return sums, counts, lacking, None, None
        sample = exact[rows.sampled, 0].astype(np.float64)
        return sums, counts, lacking, Moments.of(exact[rows.counted]), sample[~np.isnan(sample)]

    def add(self, survey: Any, columns: Columns) -> None:
        sums, counts, lacking, moments, sample = survey
        self._sums, self._counts = self._sums + sums, self._counts + counts
        self.lacking += lacking
        if moments:
            self._moments = moments.joined(self._moments)
            self._samples.append(sample)

    def fit(self, columns: Columns) -> FeatureSource:
        if not self._counts.any():
            raise EmptyColumn(columns, self.name)
        fill, scaling = (self._sums / np.maximum(self._counts, 1)).astype(np.float32), None
        if self._scale == "ranks" and len(fill) > 1:
            raise columns.error(f"{self.name} holds lists, which have no ranks. Give it `scale: standard`.")
        if self._moments and self._scale != "off":
            sample, self._samples = np.concatenate(self._samples), []
            if method := chosen_method(self._moments, sample) if self._scale == "auto" else self._scale:
                fill, scaling = self._moments.steady_mean, fitted_scaling(method, self._moments, sample)
        return FeatureSource(name=self.name, width=len(fill), fill=fill.tolist(), scaling=scaling)

    def apply(self, batch: Columns) -> np.ndarray:
        exact, source = self._rows(batch), self.source
        rows, has_gaps = self._narrowed(exact, batch)
        rows = exact.astype(np.float64, copy=False) if source.scaling else rows
        if has_gaps:
            # An array that a model was trained on had no gaps, and so has no means saved.
            if not source.fill:
                problem = f"{self.name} lacks a number, and the model was trained without gaps. Fill it."
                raise batch.error(problem, int(np.isnan(rows).any(axis=1).argmax()))
            rows = np.where(np.isnan(rows), np.array(source.fill, rows.dtype), rows)
        return scaled(rows, source.scaling) if source.scaling else rows
