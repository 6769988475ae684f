"""What travels with each edge beside its source: its relation, and its data if the model wants that."""

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.types import TICKS, TIMELESS
from dgtp_launch.spec.leg import Leg


def no_edge_arrays(leg: Leg) -> Arrays:
    """The part's arrays of these names, without any edge and in the types in which a model gets them."""
    types, arrays = leg.partition.types, {}
    if (relations := len(types.relations)) > 1:  # torch can do little with uint16
        arrays["relations"] = np.empty(0, np.uint8 if relations <= 256 else np.int32)
    if leg.traits.edge_data and types.edge_width:
        arrays["edge_data"] = np.empty((0, types.edge_width), np.float32)
    return arrays


def ages(times: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The field `AGE` of edges at these times. The difference is taken while both are exact."""
    found = np.log1p((limits - times).astype(np.float32) / np.float32(TICKS))
    found[times == TIMELESS] = 0
    return found
