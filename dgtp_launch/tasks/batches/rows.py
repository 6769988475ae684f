"""Copying feature rows into a message."""

import numpy as np
import torch


def copy_rows(source: np.ndarray, rows: np.ndarray, target: np.ndarray) -> None:
    if source.dtype == target.dtype:
        np.take(source, rows, axis=0, out=target, mode="clip")  # the default mode copies twice
    else:
        torch.from_numpy(target).copy_(torch.from_numpy(source[rows]))  # numpy's float16 cast is slow
