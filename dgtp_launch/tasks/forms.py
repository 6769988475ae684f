"""Feature rows go from their stored type to the job's `RowFormat`, and on to a model's input."""

import numpy as np
import torch

from dgtp_launch.learning.rounding import Int8
from dgtp_launch.spec.leg import Leg
from dgtp_launch.tasks.batches.batch import Summands
from dgtp_launch.tasks.batches.sums import add_up


class FeatureForms:
    def __init__(self, leg: Leg) -> None:
        self._quantised = list(map(Int8, leg.column_scales))

    def copy(self, node_type: int, stored: np.ndarray, picks: np.ndarray, target: np.ndarray) -> None:
        if self._quantised and stored.dtype == np.float32 and stored.flags.c_contiguous:
            self._quantised[node_type].pack(stored, picks, target)
        elif self._quantised:
            wide = torch.from_numpy(stored[picks]).float().contiguous().numpy()
            self._quantised[node_type].pack(wide, np.arange(len(picks)), target)
        elif stored.dtype == target.dtype:
            np.take(stored, picks, axis=0, out=target, mode="clip")  # the default mode copies twice
        else:
            torch.from_numpy(target).copy_(torch.from_numpy(stored[picks]))  # numpy's float16 cast is slow

    def copy_sums(
        self, node_type: int, stored: np.ndarray, sums: Summands, weights: np.ndarray, target: np.ndarray
    ) -> None:
        """`sums` name rows of `stored`, each with a weight."""
        values = add_up(stored, *sums, weights)
        if self._quantised:
            values -= self._extra_centres(node_type, sums, weights)
        self.copy(node_type, values, np.arange(len(values)), target)

    def dequantised(
        self, node_type: int, rows: np.ndarray, sums: Summands, weights: np.ndarray
    ) -> np.ndarray:
        """The last rows are those of the sums."""
        values = self._quantised[node_type].unpacked(rows)
        values[len(rows) - len(sums.sizes) :] += self._extra_centres(node_type, sums, weights)
        return values

    def _extra_centres(self, node_type: int, sums: Summands, weights: np.ndarray) -> np.ndarray:
        """A sum holds its columns' centres once for each of its rows, and a packed row only once."""
        return np.outer(sums.totals(weights) - 1, self._quantised[node_type].centres)
