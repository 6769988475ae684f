"""Which host holds each part of the graph. This runs before the first iteration, so it imports no numba."""

from collections.abc import Collection, Sequence

import numpy as np

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.planning.resources import HostResources

# Where there is a choice, parts fill only this share of a host, which leaves room for the other tasks.
_COMFORTABLE_FILL = 0.75
# METIS makes its largest part up to about this many times the mean.
_IMBALANCE = 1.05
_MOST_PARTS_PER_HOST = 16
_UNPLACED = -1


def parts_needed(graph_bytes: int, hosts: list[HostResources], store_bytes: int = 0) -> int:
    """One part per host if the smallest can hold its own, and else the fewest more that can be packed.

    `store_bytes` is what a store's process needs beside its part.
    """
    memory = np.array([host.memory_bytes for host in hosts], float)
    if graph_bytes / len(hosts) + store_bytes <= memory.min():
        return len(hosts)
    for fill, imbalance in ((_COMFORTABLE_FILL, _IMBALANCE), (1, _IMBALANCE), (1, 1)):
        for parts in range(len(hosts) + 1, _MOST_PARTS_PER_HOST * len(hosts) + 1):
            if (fill * memory // (imbalance * graph_bytes / parts + store_bytes)).sum() >= parts:
                return parts
    raise _refusal(graph_bytes + len(hosts) * store_bytes, memory)


def place_parts(
    part_bytes: Sequence[int],
    hosts: list[HostResources],
    held: Sequence[Collection[int]] = (),
    passes: float = 10.0,
) -> list[int]:
    """The host of each part's store, which needs `part_bytes` of memory.

    `held[host]` is the parts on that host's disk. `passes` is how many times the rest of the job will send
    a part's bytes, which says whether staging one on a new host is repaid.
    """
    sizes = np.array(part_bytes, float)
    memory = np.array([host.memory_bytes for host in hosts], float)
    on_disk = np.zeros((len(sizes), len(hosts)), bool)
    for host, parts in enumerate(held):
        on_disk[sorted(parts), host] = True
    one_each = len(sizes) == len(hosts) and (sizes <= memory).all()
    if one_each and (on_disk.diagonal() == on_disk.any(axis=1)).all():
        return list(range(len(hosts)))
    for fill in (_COMFORTABLE_FILL, 1):
        packing = _Packing(sizes, hosts, fill * memory)
        packing.keep(on_disk, memory)
        if packing.spread():
            packing.use_newcomers(np.flatnonzero(~on_disk.any(axis=0)), on_disk.sum(axis=1) > 0, passes)
            return packing.host_of.tolist()
    packing = _Packing(sizes, hosts, memory)
    if packing.squeeze():
        return packing.host_of.tolist()
    raise _refusal(sizes.sum(), memory)


class _Packing:
    """A host's load is the time that its link needs to send all its parts once."""

    def __init__(self, sizes: np.ndarray, hosts: list[HostResources], room: np.ndarray) -> None:
        self._sizes, self._room = sizes, room
        self._out = np.array([host.out_bytes_per_second for host in hosts])
        self._in = np.array([host.in_bytes_per_second for host in hosts])
        self._taken = np.zeros(len(hosts))
        self.host_of = np.full(len(sizes), _UNPLACED)

    def keep(self, on_disk: np.ndarray, memory: np.ndarray) -> None:
        """Parts stay on a host that has them, and on an idle one if there is a choice."""
        for part in np.argsort(on_disk.sum(axis=1), kind="stable"):
            able = on_disk[part] & (self._taken + self._sizes[part] <= memory)
            idle = able & (self._taken == 0)
            self._put(part, idle if idle.any() else able, self._load_with(part))

    def spread(self) -> bool:
        """The other parts go where they load a link least. False if one finds no room."""
        return all(self._put(part, self._has_room(part), self._load_with(part)) for part in self._waiting())

    def squeeze(self) -> bool:
        """Or where they leave the least memory over."""
        return all(
            self._put(part, self._has_room(part), self._room - self._taken) for part in self._waiting()
        )

    def use_newcomers(self, newcomers: np.ndarray, staged: np.ndarray, passes: float) -> None:
        """Hosts that hold nothing yet take `staged` parts off the most loaded, while that repays staging."""
        is_new = np.isin(np.arange(len(self._room)), newcomers)
        while len(movable := np.flatnonzero(staged & ~is_new[self.host_of])) and len(newcomers):
            loads = self._taken / self._out
            part = movable[loads[self.host_of[movable]].argmax()]
            donor, size = self.host_of[part], self._sizes[part]
            after = np.maximum(self._load_with(part), loads[donor] - size / self._out[donor])
            repaid = passes * (loads[donor] - after) > size / self._in
            if not self._put(part, is_new & repaid & self._has_room(part), self._load_with(part)):
                return
            self._taken[donor] -= size

    def _waiting(self) -> list[int]:
        """Largest first."""
        return [part for part in np.argsort(-self._sizes, kind="stable") if self.host_of[part] == _UNPLACED]

    def _has_room(self, part: int) -> np.ndarray:
        return self._taken + self._sizes[part] <= self._room

    def _load_with(self, part: int) -> np.ndarray:
        return (self._taken + self._sizes[part]) / self._out

    def _put(self, part: int, allowed: np.ndarray, costs: np.ndarray) -> bool:
        if allowed.any():
            self.host_of[part] = host = np.where(allowed, costs, np.inf).argmin()
            self._taken[host] += self._sizes[part]
        return bool(allowed.any())


def _refusal(needed_bytes: float, memory: np.ndarray) -> InputError:
    amounts = f"its parts need {format_size(needed_bytes)} and the hosts have {format_size(memory.sum())}"
    if needed_bytes > memory.sum():
        return InputError(
            f"The graph does not fit. It is short of memory by {format_size(needed_bytes - memory.sum())}: "
            f"{amounts}. Add hosts, or give them more memory."
        )
    return InputError(
        f"The graph does not fit. In all, {amounts}, but a part cannot be split, and one is short of a host "
        "with room for it. Use more --parts, or add hosts."
    )
