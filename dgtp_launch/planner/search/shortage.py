"""Why a job does not fit: which resource is short, and by how much."""

import itertools
import math

import numpy as np

from dgtp_launch.planner.capacity import RESOURCES, ROUNDING, Capacity
from dgtp_launch.planner.search.ifs import pack
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size

_FIXES = (
    "Use fewer workers or samplers per worker, state smaller CPU demands, or add hosts.",
    "Use a smaller batch size or fewer workers or samplers per worker, or add hosts.",
    "Use fewer workers, or add hosts with GPUs.",
    "Use fewer workers, or raise the hosts' slots.",
)
# The step in which a shortage of each resource is reported.
_GRAIN = (0.01, 1 << 20, 1, 1)


def _amount(resource: int, value: float) -> str:
    return format_size(value) if RESOURCES[resource] == "memory" else f"{value:.6g}"


def refusal(capacity: Capacity) -> InputError:
    """The error for a job that IFS cannot place."""
    needed, offered = capacity.needs.sum(axis=0), capacity.offered.sum(axis=0)
    for resource in np.flatnonzero(needed > offered + ROUNDING).tolist():
        need, offer = needed[resource], offered[resource]
        return InputError(
            "The job does not fit. "
            f"It is short of {RESOURCES[resource]} by {_amount(resource, need - offer)}: "
            f"its tasks need {_amount(resource, need)} and the hosts have {_amount(resource, offer)}. "
            f"{_FIXES[resource]}"
        )
    free = capacity.beside_stores()
    for host, resource in np.argwhere(free < -ROUNDING):
        count = np.count_nonzero(capacity.store_hosts == host)
        stores = "store" if count == 1 else f"{count} stores"
        return InputError(
            f"The job does not fit. {capacity.hosts[host].name} is short of {RESOURCES[resource]} by "
            f"{_amount(resource, -free[host, resource])} for its {stores} alone. "
            "Give it more, or add hosts so that each holds less of the graph."
        )
    extras = _extra_per_host(capacity)
    shortages = " and of ".join(f"{RESOURCES[key]} by {_amount(key, extra)}" for key, extra in extras.items())
    return InputError(
        "The job does not fit. The hosts have enough in total, but a task cannot be split: "
        f"they are short of {shortages} per host. {_FIXES[next(iter(extras))]}"
    )


def _extra_per_host(capacity: Capacity) -> dict[int, float]:
    """The fewest resources, and the least of each, that make the job fit when added to every host."""
    free, plenty = capacity.beside_stores(), capacity.needs.sum(axis=0)
    resources = range(len(RESOURCES))
    subsets = (list(subset) for size in resources for subset in itertools.combinations(resources, size + 1))
    short = next(s for s in subsets if pack(capacity, free + plenty * np.isin(resources, s)) is not None)
    extra = plenty * np.isin(resources, short)
    for resource in short:
        too_few, enough = 0, math.ceil(plenty[resource] / _GRAIN[resource])
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            extra[resource] = middle * _GRAIN[resource]
            too_few, enough = (middle, enough) if pack(capacity, free + extra) is None else (too_few, middle)
        extra[resource] = enough * _GRAIN[resource]
    return {resource: extra[resource] for resource in short}
