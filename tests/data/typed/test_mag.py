import gzip

import numpy as np
import pytest

from dgtp_launch.data.named.catalogue import MAG_EDGES, MAG_NODES, SHAPES
from dgtp_launch.data.named.synthetic_mag import generate_mag
from dgtp_launch.spec.errors import InputError
from tests.data.ogb_folder import write_mag


def test_the_generated_graph_has_the_published_counts_and_hubs():
    nodes, edges = (dataset := generate_mag(0.01)).nodes, dataset.edges
    assert (sum(MAG_NODES.values()), sum(MAG_EDGES.values())) == (
        SHAPES["mag"].nodes,
        SHAPES["mag"].undirected_edges,
    )
    assert [len(each.ids) for each in nodes] == [11_346, 600, 87, 7_364]
    codes = [each.pairs[:, 0] << 32 | each.pairs[:, 1] for each in edges]
    assert [len(set(each.tolist())) for each in codes] == [10_440, 71_457, 54_163, 75_051]
    for each in edges:
        degrees = np.bincount(each.pairs[:, 1])
        assert degrees.max() > 10 * np.median(degrees)
    papers = nodes[-1]
    assert (papers.features.width, papers.targets.classes) == (128, 349)
    assert [len(rows) for rows in papers.splits.values()] == [6_295, 648, 419]
    labels = papers.targets.labels[edges[2].pairs]
    assert 0.2 < (labels[:, 0] == labels[:, 1]).mean() < 0.5


def test_metis_spreads_each_type(partition_here, without_dgl):
    partition, _ = partition_here("synthetic:mag@0.01", 3)
    counts = np.diff(partition.ranges).reshape(3, 4)
    assert (counts.max(axis=0) < 1.15 * counts.mean(axis=0)).all()
    assert partition.generated and partition.types.target_type == 3


def test_the_smallest_scale_and_wrong_targets(partition_here, without_dgl):
    partition, _ = partition_here("synthetic:mag@0.00052", task="link", target="writes")
    assert partition.split_sizes["test"] == round(0.1 * 7_145_660 * 0.00052)
    with pytest.raises(InputError, match="only the type paper has labels"):
        partition_here("synthetic:mag@0.00052", target="author")
    with pytest.raises(InputError, match="--target"):
        partition_here(None, target="paper")


def test_a_shortened_file_is_named(partition_here, without_dgl, tmp_path):
    write_mag(tmp_path / "data")
    path = tmp_path / "data/ogbn_mag/raw/relations/paper___cites___paper/edge.csv.gz"
    path.write_bytes(gzip.compress(b"0,1\n1,2\n"))
    with pytest.raises(InputError, match="paper,cites,paper has 2 of its"):
        partition_here("ogbn-mag")
