import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dgtp_launch.data import room
from dgtp_launch.data.partition import cutting, libraries
from dgtp_launch.data.partition.streaming import level, partitioner
from dgtp_launch.data.partition.streaming.partitioner import stream_parts
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Bar
from scripts.benchmarks.partition_quality import quality, quality_of, shuffled
from tests.data.helpers import Recorder, generate, generate_demo, graph_content, partition_content, save_ring
from tests.data.reading import read_file
from tests.data.typed import shop

STREAMING = Preparation(partitioner="streaming")


@pytest.fixture(scope="module")
def products():
    return shuffled(generate("products", 0.004))


@pytest.mark.parametrize(("parts", "most_clusters"), [(4, 1 << 16), (16, 1 << 16), (4, 1)])
def test_it_cuts_and_balances_about_as_well_as_metis(monkeypatch, products, parts, most_clusters):
    monkeypatch.setattr(partitioner, "_MOST_CLUSTERS", most_clusters)
    streamed = quality_of(stream_parts(products, parts, Bar()), products, parts)
    assert streamed.cut_share < 1.2 * quality(products, parts, libraries.pymetis_metis).cut_share
    assert streamed.imbalance < 1.1


def test_the_parts_do_not_follow_the_number_of_threads(monkeypatch, products):
    monkeypatch.setattr(level, "_FEWEST_THREADED_EDGES", 256)
    found = []
    for threads in (1, 5):
        monkeypatch.setattr(room, "cores", lambda threads=threads: threads)
        found.append(stream_parts(products, 4, Bar()))
    assert np.array_equal(*found)


def test_each_type_is_shared_out():
    random = np.random.default_rng(0)
    nodes = [shop.NodeSet("user", np.arange(3000)), shop.NodeSet("item", np.arange(400))]
    edges = [shop.EdgeSet("user", "buys", "item", random.integers([3000, 400], size=(20_000, 2)))]
    graph = shop.assemble(nodes, edges)
    parts = stream_parts(graph, 4, Bar())
    for owners in np.split(parts, graph.type_starts[1:-1]):
        assert np.bincount(owners).max() < 1.1 * len(owners) / 4


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    edges=st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=40),
    parts=st.integers(2, 12),
    directed=st.booleans(),
)
def test_any_small_graph_survives_it(partition_here, tmp_path, edges, parts, directed):
    path = save_ring(Path(tempfile.mkdtemp(dir=tmp_path)) / "odd.npz", edges=np.array(edges))
    partition, folder = partition_here(path, parts, how=STREAMING, directed=directed)
    assert partition_content(partition, folder) == graph_content(read_file(path, directed=directed))
    assert (partition.cut_by, np.diff(partition.boundaries).min() > 0) == ("streaming", True)


@pytest.mark.parametrize(("metis_bytes", "cut_by"), [(200 << 20, "metis"), (2 << 30, "streaming")])
def test_metis_is_used_where_it_fits_the_budget(
    partition_here, without_dgl, monkeypatch, metis_bytes, cut_by
):
    monkeypatch.setattr(cutting, "metis_bytes", lambda graph: metis_bytes)
    partition, folder = partition_here(None, how=Preparation(memory_bytes=1 << 30))
    assert partition.cut_by == cut_by
    assert partition_content(partition, folder) == graph_content(generate_demo())


def test_metis_by_name_is_refused_where_it_does_not_fit(partition_here, monkeypatch):
    monkeypatch.setattr(cutting, "metis_bytes", lambda graph: 2 << 30)
    with pytest.raises(InputError, match=r"with METIS needs about 2 GiB.*--partitioner streaming"):
        partition_here(None, how=Preparation(memory_bytes=1 << 30, partitioner="metis"))


def test_a_named_partitioner_gets_its_own_cut_and_auto_takes_the_first(partition_here, without_dgl):
    first, other = partition_here(None), partition_here(None, how=STREAMING)
    assert (first[0].cut_by, other[0].cut_by) == ("metis", "streaming")
    progress = Recorder()
    assert partition_here(None, progress=progress) == first
    assert partition_here(None, progress=progress, how=Preparation(partitioner="metis")) == first
    assert partition_here(None, progress=progress, how=STREAMING) == other
    assert progress.bars == []
