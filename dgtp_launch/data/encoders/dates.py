"""A date becomes its standardised time, and its angles in the year, the week and the day."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.columns import cells
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.encoders.base import EmptyColumn, Encoder, FitRows
from dgtp_launch.data.encoders.scaling import Moments, fitted_scaling, scaled
from dgtp_launch.spec.data.dataset import FeatureSource

_DAY_SECONDS = 86_400
_CYCLE_SECONDS = {"year": 365.2425 * _DAY_SECONDS, "week": 7 * _DAY_SECONDS, "day": _DAY_SECONDS}


def date_seconds(batch: Columns, name: str) -> np.ndarray:
    """Since 1970, with NaN for none. A date without a zone counts as UTC, and a time alone as on that day."""
    text = batch.words(name)
    written = cells.without_gaps(pa.array(text.words, pa.string()), batch.missing(name))
    whole = pc.replace_substring_regex(written, r"^(\d\d:)", r"1970-01-01 \1")
    whole = pc.replace_substring_regex(whole, r"(:\d\d)\.\d+", r"\1")
    has_zone = pc.match_substring_regex(whole, r"[T ]\d\d.*[Z+-]").fill_null(False)
    seconds = np.full(len(whole), np.nan)
    for mask, kind in ((has_zone, pa.timestamp("s", "UTC")), (pc.invert(has_zone), pa.timestamp("s"))):
        places, some = np.flatnonzero(mask.to_numpy(zero_copy_only=False)), whole.filter(mask)
        try:
            seconds[places] = some.cast(kind).cast(pa.int64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            code = places[cells.first_failure(some, lambda part, kind=kind: part.cast(kind))]  # type: ignore[misc]
            row = int((text.codes == code).argmax())
            raise batch.error(
                f"{name} is {text.at(row)!r}, which is no date. Write it as 2024-03-31 or 2024-03-31 18:30, "
                "or name it with --missing, if it means that there is none.",
                row,
            ) from None
    return seconds[text.codes]


class Dates(Encoder):
    remark = "Missing dates are 0 in every feature"

    def __init__(self, name: str, source: FeatureSource | None = None) -> None:
        super().__init__(name, source)
        self._moments: Moments | None = None

    def survey(self, batch: Columns, rows: FitRows) -> Any:
        seconds = date_seconds(batch, self.name)
        counted = seconds[rows.counted]
        places = np.column_stack([counted, *(counted % length for length in _CYCLE_SECONDS.values())])
        return Moments.of(places), int(np.isnan(seconds).sum())

    def add(self, survey: Any, columns: Columns) -> None:
        self._moments, self.lacking = survey[0].joined(self._moments), self.lacking + survey[1]

    def fit(self, columns: Columns) -> FeatureSource:
        if not (moments := self._moments) or not moments.count[0]:
            raise EmptyColumn(columns, self.name)
        # A cycle says nothing new unless the dates go round it, and differ within it.
        span, varies = moments.high[0] - moments.low[0], moments.high[1:] > moments.low[1:]
        cycles = [
            cycle
            for (cycle, length), does_vary in zip(_CYCLE_SECONDS.items(), varies, strict=True)
            if does_vary and span > length
        ]
        every = fitted_scaling("standard", moments)
        scaling = every.model_copy(update={"shift": every.shift[:1], "spread": every.spread[:1]})
        return FeatureSource(
            name=self.name, kind="dates", width=1 + 2 * len(cycles), scaling=scaling, cycles=cycles
        )

    def apply(self, batch: Columns) -> np.ndarray:
        seconds = date_seconds(batch, self.name)[:, None]
        assert self.source.scaling
        angles = 2 * np.pi * (seconds / np.array([_CYCLE_SECONDS[each] for each in self.source.cycles]) % 1)
        parts = [scaled(seconds, self.source.scaling), np.sin(angles), np.cos(angles)]
        return np.nan_to_num(np.concatenate(parts, axis=1, dtype=np.float32))
