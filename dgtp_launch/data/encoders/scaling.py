"""Numbers are brought to the size that a network expects, in a way that their unit does not change."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dgtp_launch.spec.data.dataset import Scaling, ScalingMethod

_USUAL_SIZES = (0.25, 4.0)
_FURTHEST_MEAN = 4.0
_SPARSE_SHARE = 0.75
# In widths of the middle 80% of the values. Normal values reach 2, and exponential ones 6.
_HEAVY_TAIL = 8.0
_FEWEST_FOR_RANKS = 20
_QUANTILES = ndtr(np.linspace(-3, 3, 25))


@dataclass(frozen=True)
class Moments:
    """What is known of each place of some rows. Those of batches add up."""

    count: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    """Of the distances from the mean. Those from 0 would lose a small spread among large numbers."""
    zeros: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Moments":
        """NaN is a gap."""
        rows = rows.astype(np.float64, copy=False)
        count, total = (~np.isnan(rows)).sum(axis=0), np.nansum(rows, axis=0)
        squares = np.nansum(np.square(rows - total / np.maximum(count, 1)), axis=0)
        low, high = np.fmin.reduce(rows, initial=np.inf), np.fmax.reduce(rows, initial=-np.inf)
        return cls(count, total, squares, (rows == 0).sum(axis=0), low, high)

    def joined(self, other: "Moments | None") -> "Moments":
        """By Chan's formula."""
        if other is None:
            return self
        count = self.count + other.count
        between = np.square(self.mean - other.mean) * self.count * other.count / np.maximum(count, 1)
        return Moments(
            count,
            self.total + other.total,
            self.squares + other.squares + between,
            self.zeros + other.zeros,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )

    @property
    def mean(self) -> np.ndarray:
        return self.total / np.maximum(self.count, 1)

    @property
    def steady_mean(self) -> np.ndarray:
        """Without the last bits, which depend on the order of the rows and the size of the batches."""
        mean, deviation = self.mean, self.deviation
        error = np.clip(np.abs(mean) * 2**-36, deviation * 2**-20, deviation * 2**-8)
        step = np.ldexp(1.0, np.frexp(error)[1])
        return np.where(deviation > 0, np.round(mean / step) * step, np.where(self.count, self.low, 0))

    @property
    def deviation(self) -> np.ndarray:
        """Exactly 0 for a constant, whatever the sums' rounding."""
        return np.where(self.high > self.low, np.sqrt(self.squares / np.maximum(self.count, 1)), 0)

    @property
    def size(self) -> np.ndarray:
        """The root mean square of the values that are not 0."""
        squares = self.squares + self.count * np.square(self.mean)
        return np.sqrt(squares / np.maximum(self.count - self.zeros, 1))


def chosen_method(moments: Moments, sample: np.ndarray) -> ScalingMethod | None:
    """For one column of numbers. None if it is fine as it is."""
    low, high, zeros, count = moments.low[0], moments.high[0], moments.zeros[0], moments.count[0]
    if low >= high:
        return None if abs(low) <= _FURTHEST_MEAN else "standard"
    # Centring would turn the rare ones of a bag of words into huge values, and its zeros into noise.
    is_sparse = zeros >= _SPARSE_SHARE * count or (zeros > 0 and np.isin(sample, (low, high)).all())
    values = sample[sample != 0] if is_sparse else sample
    if len(values) >= _FEWEST_FOR_RANKS:
        first, middle, last = np.quantile(values, [0.1, 0.5, 0.9])
        middle, width = (0, max(abs(first), abs(last))) if is_sparse else (middle, last - first)
        if max(high - middle, middle - low) > _HEAVY_TAIL * width:
            return "ranks"
    smallest, largest = _USUAL_SIZES
    if is_sparse:
        return None if smallest <= moments.size[0] <= largest else "size"
    is_fine = smallest <= moments.deviation[0] <= largest and abs(moments.mean[0]) <= _FURTHEST_MEAN
    return None if is_fine else "standard"


def fitted_scaling(method: ScalingMethod, moments: Moments, sample: np.ndarray | None = None) -> Scaling:
    """Only ranks need the `sample`."""
    if method == "ranks":
        assert sample is not None
        return _ranks(np.sort(np.concatenate([sample, moments.low, moments.high])))
    shift = moments.steady_mean if method == "standard" else np.zeros_like(moments.mean)
    fraction, exponent = np.frexp(moments.deviation if method == "standard" else moments.size)
    spread = np.ldexp(fraction.astype(np.float32).astype(np.float64), exponent)  # rounded, as the mean is
    # A constant becomes 0, and another value in its place later is measured against it.
    spread = np.where(spread > 0, spread, np.where(shift == 0, 1, np.abs(shift)))
    return Scaling(method=method, shift=shift.tolist(), spread=spread.tolist())


def _ranks(values: np.ndarray) -> Scaling:
    """Some of the ascending values, each with the normal score of its middle rank."""
    # Those of the different values too, or a column that is mostly one value would get few others.
    places = (np.quantile(each, _QUANTILES, method="nearest") for each in (values, np.unique(values)))
    knots = np.unique(np.concatenate([*places, values[[0, -1]]]))
    ranks = (values.searchsorted(knots, "left") + values.searchsorted(knots, "right")) / 2
    return Scaling(method="ranks", knots=knots.tolist(), scores=ndtri(ranks / len(values)).tolist())


def scaled(rows: np.ndarray, scaling: Scaling) -> np.ndarray:
    if scaling.method == "ranks":
        return np.interp(rows, scaling.knots, scaling.scores).astype(np.float32)
    return ((rows - np.array(scaling.shift)) / np.array(scaling.spread)).astype(np.float32)
