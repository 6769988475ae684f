import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from dgtp_launch.data import node_ids
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.text_ids import TextIds
from tests.partitions import outline

WORDS = ["b", "Zürich", "a", "10", "9", "\U0001f600", "ab", "\uffee", "A"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(node_ids, "_BLOCK", 2)


def with_integer_types(partition, *numbers):
    kinds = [
        each.model_copy(update={"integer_ids": number in numbers})
        for number, each in enumerate(partition.types.node_types)
    ]
    return partition.model_copy(update={"types": partition.types.model_copy(update={"node_types": kinds})})


@pytest.mark.parametrize("stored", [np.array(WORDS), TextIds.of([pa.array(WORDS)])], ids=["padded", "joined"])
def test_text_is_sorted_and_found_across_blocks(stored):
    ids = NodeIds(outline([0, 4, 9]), stored)
    assert ids.ids(ids.nodes_of()).tolist() == sorted(WORDS)
    for kind in (str, object):
        assert ids.find(np.array([*WORDS, "", "aa", "\U0001f601"], kind)).tolist() == [*range(9), -1, -1, -1]
    assert ids.find(np.array([9, 11, 10])).tolist() == [4, -1, 3]
    assert ids.of_nodes(np.array([8, 1, 0]), 0)[:].tolist() == ["A", "Zürich", "b"]


def test_numbers_are_found_only_as_they_are_written():
    ids = NodeIds(outline([0, 2, 5]), np.array([30, -4, 7, 0, 12], np.int32))
    assert ids.find(np.array([12, -5, 2**32 + 7, -4, 31])).tolist() == [4, -1, -1, 1, -1]
    assert ids.find(np.array([7, 2**64 - 4], np.uint64)).tolist() == [2, -1]
    asked = ["7", "07", "x" * 5000, "9" * 30, "-4", " 12", "0", ""]
    assert ids.find(np.array(asked, object)).tolist() == [2, -1, -1, -1, 1, -1, 3, -1]


def test_the_pieces_of_a_column_have_one_type():
    partition = with_integer_types(outline([0, 3, 5], [1, 1]), 0)
    ids = NodeIds(partition, np.array(["10", "9", str(2**63), "x", "7"]))
    assert ids.nodes_of(0).tolist() == [1, 0, 2]
    assert ids.ids(np.array([0]), [0]).dtype == ids.ids(np.array([2]), [0]).dtype == np.uint64
    assert ids.ids(np.array([0, 1]), [0, 1]).tolist() == ["10", "9"]


def test_ids_are_never_all_spelt_out(monkeypatch):
    monkeypatch.setattr(node_ids, "_BLOCK", 1000)
    stored = np.char.zfill(np.random.default_rng(0).permutation(50_000).astype(str), 60)
    ids = NodeIds(outline([0, 20_000, 50_000]), stored)
    tracemalloc.start()
    found = ids.find(stored[::500])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.tolist() == list(range(0, 50_000, 500))
    assert peak_bytes < stored.nbytes / 4
