import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.learning.models.build import try_model
from dgtp_launch.run import numbering
from dgtp_launch.run.numbering import Numbering, keys_of, load_keys, renumbered, save_keys
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelTraits
from tests.learning.models.helpers import NODES, spec_for, write
from tests.learning.models.typed import TypedGraph
from tests.partitions import outline


def graph_of(*ids_by_type):
    partition = outline([0, *np.cumsum(list(map(len, ids_by_type))).tolist()], [1] * len(ids_by_type))
    return SimpleNamespace(partition=partition, ids=NodeIds(partition, np.concatenate(ids_by_type)))


@pytest.mark.parametrize(
    ("trained", "newer", "expected"),
    [
        ([[30, 10, 20]], [[20, 30, 10]], [1, 2, 0]),
        ([[30, 10, 20]], [[30, 5, 20, 25]], [2, 3, 1, 4]),
        ([[0, 1, 2]], [[0, 1, 2, 3]], [0, 1, 2, 3]),
        ([["b", "c", "d"]], [["d", "a much longer id", "c"]], [2, 3, 1]),
        ([[9, 10, 7]], [["10", "9", "07", "7"]], [2, 1, 3, 0]),
        ([["10", "9", "x"]], [[9, 10]], [1, 0]),
        ([[1, 2]], [np.array([2**63 + 1, 2], np.uint64)], [2, 1]),
        ([["a", "b"], ["b", "c"]], [["c", "b"], ["a", "c", "b"]], [4, 1, 5, 1, 0]),
    ],
    ids=["same", "others", "appended", "text", "now text", "now numbers", "huge", "types share ids"],
)
def test_a_known_node_keeps_its_n_id_and_a_new_one_follows_all(
    tmp_path, monkeypatch, trained, newer, expected
):
    monkeypatch.setattr(numbering, "_IDS_AT_ONCE", 2)
    save_keys(keys_of(graph_of(*trained)), tmp_path / "keys.npz")

    found = renumbered(graph_of(*newer), load_keys(tmp_path / "keys.npz"), tmp_path)

    assert np.load(found.files["ranks"][0]).tolist() == expected
    assert found.trained_counts == list(map(len, trained))
    assert max(found.highest_ids) == max(expected)
    assert bool(found.news) == (max(expected) >= sum(found.trained_counts))


def test_one_long_id_does_not_widen_the_others_or_change_their_keys():
    short = [f"n{each:04}" for each in range(2000)]
    ids = np.array([*short, "z" * 20_000], object)
    graph = graph_of(ids)

    tracemalloc.start()
    (keys,) = keys_of(graph)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert peak_bytes < 16e6  # a tenth of what they take at one width
    assert keys.tolist() == [*keys_of(graph_of(short))[0], *keys_of(graph_of(["z" * 20_000]))[0]]


def test_the_keys_that_runs_have_stored_keep_their_meaning():
    assert keys_of(graph_of([7, -1]))[0].tolist() == [-1, 7]
    assert keys_of(graph_of(["é" * 500, "a"]))[0].tolist() == [7236383230744721804, 3069692754343640458]


@pytest.mark.parametrize("kept", [0, 100])
def test_damaged_keys_are_explained(tmp_path, kept):
    save_keys([np.arange(5)], path := tmp_path / "keys.npz")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"is damaged\. `dgtp-launch --resume`"):
        load_keys(path)


NET = """import torch
class Net(torch.nn.Module):
    def __init__(self, in_channels, out_channels, num_nodes):
        super().__init__()
        self.linear = torch.nn.Linear(in_channels, out_channels)
        self.table = torch.nn.Embedding.from_pretrained(torch.zeros(num_nodes, out_channels), freeze=False)
    def forward(self, x, edge_index, n_id):
        return self.linear(x) + {}
"""


@pytest.mark.parametrize(
    ("term", "highest", "follows", "fails"),
    [
        ("0", NODES, False, False),
        ("self.table(n_id)", NODES - 1, True, False),
        ("self.table(n_id)", NODES, True, True),
        ("self.table(n_id % 7)", NODES, True, False),
    ],
)
def test_the_trial_shows_what_new_ids_do_to_a_model(tmp_path, term, highest, follows, fails):
    traits = try_model(spec_for(f"{write(tmp_path / 'net.py', NET.format(term))}:Net", highest_ids=[highest]))
    assert traits.follows_ids == follows
    assert (traits.id_obstacle or "").startswith("net.py, line 8: IndexError") == fails


def test_a_new_node_of_the_first_type_finds_no_row_of_the_second(tmp_path):
    model = f"{write(tmp_path / 'net.py', NET.format('self.table(n_id)'))}:Net"
    typed = {"types": TypedGraph().types, "learned_widths": [0, 0, 0]}
    assert try_model(spec_for(model, highest_ids=[13, 10, 4], **typed)).id_obstacle is None
    assert "IndexError" in try_model(spec_for(model, highest_ids=[30, 10, 4], **typed)).id_obstacle


def test_only_a_model_that_follows_ids_hears_of_them():
    notes = []
    progress, follows = SimpleNamespace(note=notes.append), ModelTraits(follows_ids=True)
    other = Numbering([3], [3], doubt="Train again.", differs=True)
    other.check(ModelTraits(), progress)
    with pytest.raises(InputError, match=r"other nodes than in training\. Train again"):
        other.check(follows, progress)
    assert notes == []

    Numbering([3], [2], doubt="Train again.").check(follows, progress)
    Numbering([3], [3], news="1 node is new").check(follows, progress)
    assert notes[0].startswith("Warning: the model uses n_id")
    assert notes[1:] == ["1 node is new. A new node's n_id is 3 or more."]
