import hashlib
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dgtp_launch.data import arrays
from dgtp_launch.data.partition import libraries, metis, writer
from dgtp_launch.data.shares import SplitShares
from dgtp_launch.spec.data.dataset import SPLITS, Encoding
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Bar
from scripts.benchmarks.partition_quality import quality
from tests.data.helpers import (
    Recorder,
    generate,
    generate_demo,
    graph_content,
    partition_content,
    ring_arrays,
    save_ring,
)
from tests.data.reading import read_file


@pytest.mark.parametrize("parts", [1, 4])
def test_the_files_hold_the_graph_and_match_the_manifest(partition_here, parts):
    partition, folder = partition_here(None, parts)
    assert partition_content(partition, folder) == graph_content(generate_demo())
    assert (partition.parts, partition.generated, partition.classes) == (parts, True, 8)
    for name, file in partition.files.items():
        content = (folder / f"{name}.npy").read_bytes()
        assert (len(content), hashlib.sha256(content).hexdigest()) == (file.size_bytes, file.sha256)
    for name in [*partition.own_arrays(0), *SplitShares(partition, folder).offsets]:
        assert np.load(folder / f"{name}.npy").dtype == ("float32" if "features" in name else "int32")
    assert (np.diff(np.load(folder / "train_ids.npy")) > 0).all()


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    edges=st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=40),
    train=st.sets(st.integers(0, 11), min_size=1),
    parts=st.integers(1, 12),
    directed=st.booleans(),
)
def test_any_small_graph_survives_any_cut(
    partition_here, either_metis, tmp_path, edges, train, parts, directed
):
    path = Path(tempfile.mkdtemp(dir=tmp_path)) / "odd.npz"
    save_ring(path, edges=np.array(edges), train=np.array(sorted(train)), valid=None, test=None)
    partition, folder = partition_here(path, parts, directed=directed)
    content = partition_content(partition, folder)
    assert content["edges"] == sorted({*edges, *(() if directed else (edge[::-1] for edge in edges))})
    assert content == graph_content(read_file(path, directed=directed))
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
def test_metis_finds_the_communities_and_balances_them(monkeypatch, either_metis, whole_edges):
    monkeypatch.setattr(metis, "METIS_WHOLE_EDGES", whole_edges)
    monkeypatch.setattr(metis, "_CHUNK_EDGES", 100_000)
    graph = generate("products", 0.005)
    assignment, degrees = metis.assign_parts(graph, 4, either_metis), np.diff(graph.indptr)
    for weights in (graph.mask("train"), degrees, None):
        loads = np.bincount(assignment, weights)
        assert loads.max() < 1.05 * loads.mean()
    # The planted cut is 0.16, and a random one 0.75.
    assert np.mean(assignment[graph.indices] != np.repeat(assignment, degrees)) < 0.22
    assert (len(metis._skeleton(graph)[1]) < graph.edges) == (whole_edges == 0)


def test_pymetis_cuts_and_balances_as_well_as_dgl():
    pytest.importorskip("dgl")
    graph = generate_demo()
    ours, dgls = (quality(graph, 4, each) for each in (libraries.pymetis_metis, libraries.dgl_metis))
    assert ours.cut_share < 1.1 * dgls.cut_share
    assert ours.imbalance < 1.1 * dgls.imbalance


def test_without_dgl_there_are_no_files_in_its_format(partition_here, without_dgl):
    partition, folder = partition_here(None, 3)
    assert (partition.dgl_config, (folder / "dgl").exists()) == (None, False)
    assert partition_content(partition, folder) == graph_content(generate_demo())
    assert partition_here(None, 3, progress=(progress := Recorder())) == (partition, folder)
    assert progress.bars == []


@pytest.mark.parametrize("targets", [1, 2])
def test_a_regression_keeps_its_numbers(partition_here, tmp_path, targets):
    values = np.random.default_rng(0).normal(1e9, size=(12, targets))
    partition, folder = partition_here(save_ring(tmp_path / "r.npz", label=values.squeeze()), task="regress")
    assert (partition.task, partition.classes, partition.multilabel) == ("regress", targets, False)
    assert partition_content(partition, folder)["train"] == dict(enumerate(values[:6].tolist()))


@pytest.mark.parametrize("task", ["classify", "link"])
def test_for_prediction_there_is_every_edge_and_no_split(partition_here, task):
    partition, folder = partition_here(None, task=task, for_prediction=Encoding())
    assert (partition.edges, partition.classes) == (generate_demo().edges, 0)
    assert partition.split_sizes == partition.reading.splits == dict.fromkeys(SPLITS, 0)
    shared = [name for name in partition.files if name.partition("_")[0] in SPLITS]
    assert {len(np.load(folder / f"{name}.npy")) for name in shared} == {0}
    assert ("train_edges" if task == "link" else "train_ids") in shared


def test_offsets_get_a_wider_type_than_ids_where_they_need_it(monkeypatch, tmp_path):
    """With 127 in the place of 2^31."""
    monkeypatch.setattr(writer, "index_type", lambda largest: np.int8 if largest < 128 else np.int64)
    edges = np.random.default_rng(0).integers(100, size=(2000, 2))
    graph = read_file(save_ring(tmp_path / "dense.npz", **ring_arrays(100) | {"edges": edges}))
    partition = writer.write_arrays(graph, np.arange(100) % 2, 2, "dense", tmp_path, Bar())
    assert [np.load(tmp_path / f"part0/{name}.npy").dtype for name in ("indices", "indptr")] == [
        "int8",
        "int64",
    ]
    assert partition_content(partition, tmp_path) == graph_content(graph)


def test_edges_beyond_2_to_the_31_are_found_in_their_rows(monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 2**31 + 2)
    monkeypatch.setattr(
        np, "repeat", lambda rows, counts: dict(zip(rows.tolist(), counts.tolist(), strict=True))
    )
    chunks = arrays.edge_chunks(np.array([0, 2**31, 2**31 + 5, 2**32]), np.broadcast_to(np.int32(0), 2**32))
    assert [counts for _, counts in chunks] == [{0: 2**31, 1: 2}, {1: 3, 2: 2**31 - 5}]


def test_a_32_bit_metis_is_not_given_more_than_it_can_count(monkeypatch):
    monkeypatch.setattr(libraries, "_pymetis_library", lambda: (None, np.dtype(np.int32)))
    with pytest.raises(InputError, match="32-bit"):
        libraries.pymetis_metis(np.array([0, 2**31]), np.broadcast_to(np.int32(0), 2**31), np.ones((1, 1)), 2)
