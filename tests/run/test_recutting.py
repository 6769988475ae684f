"""How often a graph is cut for hosts of unequal memory, with made-up partitions."""

from types import SimpleNamespace

import pytest

from dgtp_launch.run.inputs import parts
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress


@pytest.fixture
def cuts(monkeypatch):
    """The part counts that are tried, if each store also needs `shared` bytes that no cut divides."""

    def tried(graph_bytes, shared, memories):
        counts = []

        def data_for(_job, count, *_):
            counts.append(count)
            return SimpleNamespace(partition=SimpleNamespace(parts=count), announce=lambda _: None)

        monkeypatch.setattr(parts, "data_for", data_for)
        monkeypatch.setattr(parts, "part_bytes", lambda data: graph_bytes // data.partition.parts + shared)
        monkeypatch.setattr(parts, "resources_of", list)
        parts.partition_for_hosts(
            Job(), [SimpleNamespace(memory_bytes=size) for size in memories], None, Progress()
        )
        return counts

    return tried


def test_parts_that_can_be_packed_are_not_cut_again(cuts):
    assert cuts(8000, 0, [8000, 8000, 1000, 1000]) == [4]


@pytest.mark.parametrize("shared", [0, 30])
def test_a_graph_is_cut_until_its_parts_fit(cuts, shared):
    memories = [8000, 8000, 1000, 1000]
    count = cuts(16400, shared, memories)[-1]
    assert sum(size // (16400 // count + shared) for size in memories) >= count > 4


def test_a_graph_beyond_all_memory_is_refused(cuts):
    with pytest.raises(InputError, match="short of memory"):
        cuts(20000, 0, [8000, 8000, 1000, 1000])
