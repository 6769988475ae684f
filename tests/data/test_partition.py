import hashlib
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dgtp_launch.data.named.synthetic import generate, generate_demo
from dgtp_launch.data.partitioning import metis
from dgtp_launch.data.readers.npz import read_npz
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import Recorder, graph_content, partition_content, save_ring


@pytest.mark.parametrize("parts", [1, 4])
def test_the_files_hold_the_graph_and_match_the_manifest(partition_here, parts):
    partition, folder = partition_here(None, parts)
    assert partition_content(partition, folder) == graph_content(generate_demo())
    assert (partition.parts, partition.generated, partition.classes) == (parts, True, 8)
    for name, file in partition.files.items():
        content = (folder / f"{name}.npy").read_bytes()
        assert (len(content), hashlib.sha256(content).hexdigest()) == (file.size_bytes, file.sha256)
    for name in partition.arrays_for(0):
        assert np.load(folder / f"{name}.npy").dtype == ("float32" if "features" in name else "int32")
    assert (np.diff(np.load(folder / "train_ids.npy")) > 0).all()


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    edges=st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=40),
    train=st.sets(st.integers(0, 11), min_size=1),
    parts=st.integers(1, 12),
    directed=st.booleans(),
)
def test_any_small_graph_survives_any_cut(partition_here, tmp_path, edges, train, parts, directed):
    path = Path(tempfile.mkdtemp(dir=tmp_path)) / "odd.npz"
    save_ring(path, edges=np.array(edges), train=np.array(sorted(train)), valid=None, test=None)
    partition, folder = partition_here(path, parts, directed=directed)
    content = partition_content(partition, folder)
    assert content["edges"] == sorted({*edges, *(() if directed else (edge[::-1] for edge in edges))})
    assert content == graph_content(read_npz(path, directed))
    assert partition.parts == parts
    assert np.diff(partition.boundaries).min() > 0


def test_a_graph_without_edges_gets_a_note(partition_here, tmp_path):
    progress = Recorder()
    assert (
        partition_here(save_ring(tmp_path / "ring.npz", edges=np.array([])), progress=progress)[0].edges == 0
    )
    assert "has no edges" in progress.notes[0]


def test_more_parts_than_nodes_are_refused(partition_here, tmp_path):
    with pytest.raises(InputError, match="too few for 13 parts"):
        partition_here(save_ring(tmp_path / "ring.npz"), 13)


@pytest.mark.parametrize("whole_edges", [10**9, 0], ids=["all edges", "a sample of the edges"])
def test_metis_finds_the_communities_and_balances_them(monkeypatch, whole_edges):
    monkeypatch.setattr(metis, "METIS_WHOLE_EDGES", whole_edges)
    monkeypatch.setattr(metis, "_CHUNK_EDGES", 100_000)
    graph = generate("products", 0.01)
    assignment, degrees = metis.assign_parts(graph, 4), np.diff(graph.indptr)
    for weights in (graph.mask("train"), degrees, None):
        loads = np.bincount(assignment, weights)
        assert loads.max() < 1.05 * loads.mean()
    # The planted cut is 0.16, and a random one 0.75.
    assert np.mean(assignment[graph.indices] != np.repeat(assignment, degrees)) < 0.22
    assert (metis._skeleton(graph).num_edges() < graph.edges) == (whole_edges == 0)
