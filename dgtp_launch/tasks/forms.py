"""A job's flags decide in which form its feature rows, learned rows and gradients travel."""

import numpy as np
import torch

from dgtp_launch.learning.rounding import Bfloat16, Exact, Form, Int8
from dgtp_launch.spec.leg import Leg


def gradient_form(leg: Leg) -> Form:
    return Bfloat16() if leg.job.precision == "bfloat16" else Exact()


def learned_forms(leg: Leg) -> tuple[Form, Form]:
    """Returns that of the rows, and that of their gradients."""
    if leg.job.wire_dtype == "int8":
        return (narrow := Int8.of_one_unit(leg.model.embedding_width)), narrow
    return Exact(), gradient_form(leg)


class FeatureForms:
    """It takes feature rows from their stored type to the job's `RowFormat`, and on to a model's input."""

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

    def copy_sums(self, node_type: int, sums: np.ndarray, weights: np.ndarray, target: np.ndarray) -> None:
        """A sum holds its columns' centres `weights` times, and a packed row only once."""
        if self._quantised:
            sums -= np.outer(weights - 1, self._quantised[node_type].centres)
        self.copy(node_type, sums, np.arange(len(sums)), target)

    def dequantised(self, node_type: int, rows: np.ndarray, sum_weights: np.ndarray) -> np.ndarray:
        """The last rows are sums, one for each of the weights."""
        form = self._quantised[node_type]
        values = form.unpacked(rows)
        values[len(rows) - len(sum_weights) :] += np.outer(sum_weights - 1, form.centres)
        return values
