"""A sampler's hops with its stores in the same process."""

from functools import partial
from types import SimpleNamespace

from dgtp_launch.data.arrays import map_array
from dgtp_launch.tasks.batches.hops import Hops
from dgtp_launch.tasks.batches.neighbours import Neighbours


class LocalHops(Hops):
    def __init__(self, partition, folder, how="recent", built_in="sage", expands_once=False):
        leg = SimpleNamespace(
            partition=partition,
            job=SimpleNamespace(temporal_sampling=how),
            traits=SimpleNamespace(edge_data=True, expands_once=expands_once),
            model=SimpleNamespace(built_in=built_in),
        )
        super().__init__(SimpleNamespace(leg=leg, listening=lambda _: {}))
        self._parts = [
            Neighbours.of_part(leg, part, partial(map_array, folder)) for part in range(partition.parts)
        ]

    def exchange(self, asked, iteration, **common):
        return {part: self._parts[part].drawn(common | own) for part, own in asked.items()}
