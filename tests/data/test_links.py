"""Partitions for link prediction."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from dgtp_launch.data import arrays, pipeline
from dgtp_launch.data.content import content_digest
from dgtp_launch.data.partition import cutting
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import generate_demo, graph_content, ring_arrays, save_ring
from tests.data.reading import stored_edges, user_pairs

pytestmark = pytest.mark.usefixtures("without_dgl")


def both_ways(edges):
    return {*edges, *(edge[::-1] for edge in edges)}


def check(partition, folder, edges, directed):
    """What holds for any graph whose edges we split."""
    directed = directed and set(edges) != both_ways(edges)
    whole = set(edges) if directed else both_ways(edges)
    train, valid, test = (user_pairs(folder, f"{split}_edges") for split in SPLITS)
    assert stored_edges(partition, folder) == whole - both_ways(valid + test)
    assert not both_ways(valid) & both_ways(test)
    assert not both_ways(train) & both_ways(valid + test)
    listed = train + valid + test
    listed += [] if directed else [edge[::-1] for edge in listed]
    assert sorted(listed) == sorted(edge for edge in whole if edge[0] != edge[1])
    sizes = dict(zip(SPLITS, map(len, (train, valid, test)), strict=True))
    assert partition.split_sizes == partition.reading.splits == sizes
    for split in SPLITS:
        assert (np.diff(np.load(folder / f"{split}_edges.npy")[:, 0]) >= 0).all()
    for split in ("valid", "test"):
        negatives = user_pairs(folder, f"{split}_negatives")
        assert len(negatives) == sizes[split]
        assert not both_ways(negatives) & whole
        assert all(first != second for first, second in negatives)


def test_the_demos_edges_are_split_evenly_and_balanced(partition_here):
    partition, folder = partition_here(None, 4, task="link")
    check(partition, folder, graph_content(generate_demo())["edges"], directed=False)
    assert (partition.task, partition.symmetric, partition.classes) == ("link", True, 0)
    total = sum(partition.split_sizes.values())
    assert [partition.split_sizes[split] for split in ("valid", "test")] == [
        round(total / 20),
        round(total / 10),
    ]
    assert "held out" in " ".join(partition.reading.text)
    for name in ("train_edges", "test_edges", "test_negatives"):
        assert np.mean([first < second for first, second in user_pairs(folder, name)]) == pytest.approx(
            0.5, abs=0.04
        )
    negatives = user_pairs(folder, "valid_negatives") + user_pairs(folder, "test_negatives")
    assert len(both_ways(negatives)) == 2 * len(negatives)
    seeds = np.diff(np.searchsorted(np.load(folder / "train_edges.npy")[:, 0], partition.boundaries))
    assert seeds.max() < 1.05 * seeds.mean()


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    edges=st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), min_size=6, max_size=50),
    nodes=st.sampled_from([12, 80]),
    parts=st.integers(1, 5),
    directed=st.booleans(),
)
def test_no_small_graph_leaks(partition_here, tmp_path, monkeypatch, edges, nodes, parts, directed):
    assume(len({frozenset(edge) for edge in edges if edge[0] != edge[1]}) >= 4)
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 7)
    path = Path(tempfile.mkdtemp(dir=tmp_path)) / "odd.npz"
    save_ring(path, **ring_arrays(nodes) | {"edges": np.array(edges)})
    check(*partition_here(path, parts, directed=directed, task="link"), edges, directed)


def test_the_split_follows_the_users_ids_alone(partition_here, tmp_path):
    random = np.random.default_rng(0)
    edges, order = random.integers(200, size=(500, 2)), random.permutation(200)
    features = random.random((200, 2))
    np.savez(tmp_path / "a.npz", edges=edges, feat=features)
    np.savez(
        tmp_path / "b.npz", edges=np.argsort(order)[edges[::-1, ::-1]], feat=features[order], node_id=order
    )

    def digest(name, parts, **options):
        return content_digest(*partition_here(tmp_path / name, parts, task="link", **options))

    assert digest("a.npz", 1) == digest("a.npz", 3) == digest("b.npz", 4)
    assert digest("a.npz", 1) != digest("a.npz", 1, split=[0.85, 0.1, 0.05])


def test_metis_sees_no_held_out_edge(partition_here, monkeypatch):
    seen, assign = [], cutting.assign_parts
    monkeypatch.setattr(
        cutting, "assign_parts", lambda graph, *rest: seen.append(graph) or assign(graph, *rest)
    )
    made = partition_here(None, task="link")
    assert set(graph_content(seen[0])["edges"]) == stored_edges(*made)


@pytest.fixture
def partition_given(partition_here, tmp_path, monkeypatch):
    """A ring of 12 nodes, for which the data set gives `links` and maybe more."""
    read = pipeline.read_graph

    def run(directed=False, **given_arrays):
        fields = {
            kind: {s: np.array(rows) for s, rows in each.items()} for kind, each in given_arrays.items()
        }
        monkeypatch.setattr(pipeline, "read_graph", lambda *arguments: replace(read(*arguments), **fields))
        edges = np.vstack([ring_arrays()["edges"], *fields["links"].values()])
        path = save_ring(
            Path(tempfile.mkdtemp(dir=tmp_path)) / f"{len(list(tmp_path.iterdir()))}.npz", edges=edges
        )
        return partition_here(path, 3, task="link", directed=directed)

    return run


@pytest.mark.parametrize("directed", [False, True])
def test_given_splits_that_share_edges_do_not_leak(partition_given, directed):
    links = {
        "train": [[0, 1], [0, 1], [1, 2], [3, 2], [4, 5], [7, 7]],
        "valid": [[2, 3], [6, 5]],
        "test": [[5, 6], [4, 5], [8, 8]],
    }
    partition, folder = partition_given(directed, links=links, negatives={"test": [[0, 6], [0, 7], [0, 8]]})
    found = {split: sorted(user_pairs(folder, f"{split}_edges")) for split in SPLITS}
    assert found == {"train": [(0, 1), (1, 2)], "valid": [(2, 3)], "test": [(4, 5), (5, 6)]}
    assert not stored_edges(partition, folder) & both_ways([(2, 3), (4, 5), (5, 6)])
    assert user_pairs(folder, "test_negatives") == [(0, 6), (0, 7), (0, 8)]
    assert len(user_pairs(folder, "valid_negatives")) == 1
    assert "only in the later one: 3" in " ".join(partition.reading.text)


@pytest.mark.parametrize("kind", ["negatives", "rivals"])
def test_rows_follow_their_edges_and_count_as_content(partition_given, kind):
    edges = np.array([[9, 10], [1, 2], [5, 6], [3, 4]])
    made, other = (
        partition_given(links={"test": edges}, **{kind: {"test": np.add(edges, [0, n]) % 12}}) for n in (4, 5)
    )
    rows = zip(user_pairs(made[1], "test_edges"), user_pairs(made[1], f"test_{kind}"), strict=True)
    assert all(row == (source, (destination + 4) % 12) for (source, destination), row in rows)
    assert made[0].split_sizes == {"train": 8, "valid": 0, "test": 4}
    assert content_digest(*made) != content_digest(*other)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([[0, 1], [2, 2]], "no edges left to train on"),
        (np.argwhere(np.ones((12, 12))), "joined to every other"),
    ],
)
def test_a_graph_with_nothing_to_learn_is_refused(partition_here, tmp_path, edges, message):
    with pytest.raises(InputError, match=message):
        partition_here(save_ring(tmp_path / "odd.npz", edges=np.array(edges)), task="link")
