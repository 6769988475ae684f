import json
import shutil
import tarfile

import numpy as np
import pytest
import torch

from dgtp_launch.data.content import content_digest
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import Recorder, RunsCode, graph_content, partition_content, save_ring
from tests.data.reading import read_file, stored_edges, user_pairs

dgl = pytest.importorskip("dgl")


def write_stock_partition(folder, parts=3, hops=1, names=("features", "labels")):
    """Partition a random multigraph with DGL itself. Returns the JSON's path and what the graph holds."""
    random = np.random.default_rng(0)
    ends, ids = random.integers(60, size=(2, 400)), torch.arange(60)
    graph = dgl.graph(tuple(torch.from_numpy(ends)), num_nodes=60)
    features = torch.from_numpy(random.random((60, 4))).half()
    graph.ndata.update({names[0]: features, names[1]: ids % 5, "node_id": ids})
    graph.ndata.update({"train_mask": ids < 30, "val_mask": ids >= 50})
    dgl.distributed.partition_graph(graph, "mine", parts, str(folder), num_hops=hops)
    return folder / "mine.json", {
        "edges": sorted(map(tuple, ends.T.tolist())),
        "features": dict(enumerate(features.tolist())),
        "train": {node: node % 5 for node in range(30)},
        "valid": {node: node % 5 for node in range(50, 60)},
        "test": {},
    }


def snapshot(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def edit(config, **changes):
    config.write_text(json.dumps(json.loads(config.read_text()) | changes))


def part_content(graph):
    ids, (sources, destinations) = graph.ndata[dgl.NID], graph.edges()
    nodes = torch.stack([ids, graph.ndata["inner_node"], graph.ndata["part_id"]], dim=1)
    edges = torch.stack([ids[sources], ids[destinations], graph.edata["inner_edge"]], dim=1)
    return sorted(nodes.tolist()), sorted(edges.tolist())


def test_our_parts_are_those_that_dgl_would_write(partition_for_dgl):
    partition, folder = partition_for_dgl(None, 3)
    config = str(folder / partition.dgl_config)
    degrees = np.concatenate([np.diff(np.load(folder / f"part{part}/indptr.npy")) for part in range(3)])
    sources = np.concatenate([np.load(folder / f"part{part}/indices.npy") for part in range(3)]).astype(int)
    whole = dgl.graph((sources, np.repeat(np.arange(partition.nodes), degrees)))
    owners = torch.from_numpy(np.repeat(np.arange(3), np.diff(partition.boundaries)))
    stock = dgl.partition_graph_with_halo(whole, owners, 1)[0]
    for number in range(3):
        graph, data, _, book, *_ = dgl.distributed.load_partition(config, number)
        stock[number].ndata["part_id"] = owners[stock[number].ndata[dgl.NID]]
        assert part_content(graph) == part_content(stock[number])
        ends = graph.ndata[dgl.NID][torch.stack(graph.edges())]
        assert torch.equal(ends, torch.stack(whole.find_edges(graph.edata[dgl.EID])))
        assert torch.equal(book.nid2partid(graph.ndata[dgl.NID]), graph.ndata["part_id"])
        assert torch.equal(book.eid2partid(graph.edata[dgl.EID]), owners[ends[1]])
        assert set(data) == {
            f"_N/{name}" for name in ("feat", "label", "train_mask", "val_mask", "test_mask")
        }


def test_our_dgl_files_hold_the_same_arrays(partition_for_dgl, tmp_path):
    ours, folder = partition_for_dgl(save_ring(tmp_path / "ring.npz"), 3)
    again, _ = partition_for_dgl(folder / ours.dgl_config, 3)
    assert [name for name in ours.files if ours.files[name] != again.files[name]] == ["original_ids"]


@pytest.mark.parametrize(
    ("parts", "hops", "names"),
    [(3, 1, ("features", "labels")), (3, 2, ("feat", "label")), (1, 1, ("feat", "label"))],
)
def test_a_users_partition_loads_as_it_is(partition_for_dgl, tmp_path, parts, hops, names):
    config, content = write_stock_partition(tmp_path / "mine", parts, hops, names)
    before = snapshot(config.parent)
    partition, folder = partition_for_dgl(config, parts)
    assert partition_content(partition, folder) == content
    assert partition.boundaries[1:] == [end for _, end in json.loads(config.read_text())["node_map"]["_N"]]
    assert (partition.feature_dtype, partition.classes) == ("float16", 5)
    assert folder / partition.dgl_config == config
    assert snapshot(config.parent) == before


def test_another_part_count_is_partitioned_again_with_a_note(partition_here, tmp_path):
    config, content = write_stock_partition(tmp_path / "mine")
    progress = Recorder()
    partition, folder = partition_here(config.parent, 2, progress=progress)
    assert (partition.parts, partition_content(partition, folder)) == (2, content)
    assert "has 3 parts and this job needs 2" in progress.notes[0]


def test_links_in_a_users_partition_are_the_same_for_any_parts(partition_for_dgl, tmp_path):
    config, content = write_stock_partition(tmp_path / "mine")
    kept, again = (partition_for_dgl(config, parts, task="link") for parts in (3, 2))
    assert content_digest(*kept) == content_digest(*again)
    partition, folder = kept
    assert partition.boundaries[1:] == [end for _, end in json.loads(config.read_text())["node_map"]["_N"]]
    held = {*user_pairs(folder, "valid_edges"), *user_pairs(folder, "test_edges")}
    assert len(held) > 50
    assert stored_edges(*kept) == {edge for edge in content["edges"] if not {edge, edge[::-1]} & held}
    assert json.loads((folder / partition.dgl_config).read_text())["num_edges"] == partition.edges


def test_original_ids_from_dgls_distributed_tools(partition_for_dgl, tmp_path):
    ours, folder = partition_for_dgl(save_ring(tmp_path / "ring.npz"))
    config = shutil.copytree(folder / "dgl", tmp_path / "mine") / "ring.json"
    for number, ids in enumerate(np.split(np.load(folder / "original_ids.npy"), ours.boundaries[1:-1])):
        file = config.parent / f"part{number}/orig_nids.dgl"
        dgl.data.utils.save_tensors(str(file), {"_N": torch.from_numpy(ids)})
    assert partition_for_dgl(config)[0].digest == ours.digest


def test_a_partition_from_dgl_2_1(partition_here, graphs, tmp_path):
    with tarfile.open(graphs / "cora-dgl21.tar.xz") as archive:
        archive.extractall(tmp_path)
    partition, folder = partition_here(tmp_path / "cora-dgl21/cora.json", 4)
    assert (partition.boundaries, partition.edges) == ([0, 689, 1372, 2013, 2708], 10556)

    def labelled_rows(content):
        return sorted(
            (label, np.flatnonzero(content["features"][n]).tolist()) for n, label in content["test"].items()
        )

    cora = graph_content(read_file(graphs / "cora.npz"))
    assert labelled_rows(partition_content(partition, folder)) == labelled_rows(cora)


def cut_short(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


DAMAGE = {
    "node_map does not agree with ntypes": lambda c: edit(c, ntypes={"user": 0, "item": 1}),
    "GraphBolt": lambda c: edit(c, **{"part-0": {"part_graph_graphbolt": "part0/graph.pt"}}),
    "part1/graph.dgl, which is missing": lambda c: shutil.rmtree(c.parent / "part1"),
    "part1/graph.dgl is damaged: DGL cannot": lambda c: cut_short(c.parent / "part1/graph.dgl"),
    "part2/node_feat.dgl is damaged": lambda c: cut_short(c.parent / "part2/node_feat.dgl"),
    "does not own nodes": lambda c: shutil.copy(c.parent / "part0/graph.dgl", c.parent / "part1"),
    "lists 7 edges": lambda c: edit(c, num_edges=7),
    "does not agree with num_parts": lambda c: edit(c, num_parts=10**12),
    "mine.json is damaged": cut_short,
    "it has no key 'num_parts'": lambda c: c.write_text("{}"),
    "part0/node_feat.dgl is damaged": lambda c: torch.save(
        RunsCode(c.parent / "ran"), c.parent / "part0/node_feat.dgl"
    ),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_partition_that_cannot_be_used_is_named(partition_here, tmp_path, message):
    config, _ = write_stock_partition(tmp_path / "mine")
    DAMAGE[message](config)
    with pytest.raises(InputError, match=message):
        partition_here(config, 3)
    assert not (config.parent / "ran").exists()


def write_weighted_partition(folder, weights):
    """A multigraph with self-loops and without features. Also its rows of source, destination and weight."""
    ends, ids = np.random.default_rng(0).integers(20, size=(2, len(weights))), torch.arange(20)
    graph = dgl.graph(tuple(torch.from_numpy(ends)), num_nodes=20)
    graph.ndata.update({"label": ids % 2, "node_id": ids})
    graph.edata.update({"weight": weights, "train_mask": weights > 9})
    dgl.distributed.partition_graph(graph, "mine", 2, str(folder))
    return folder / "mine.json", sorted(zip(*ends.tolist(), weights.tolist(), strict=True))


def weighted_edges(partition, folder):
    ids, rows = np.load(folder / "original_ids.npy"), []
    for part, first in enumerate(partition.boundaries[:-1]):
        arrays = ("indptr", "indices", "edge_data")
        indptr, sources, data = (np.load(folder / f"part{part}/{name}.npy") for name in arrays)
        destinations = np.repeat(first + np.arange(len(indptr) - 1), np.diff(indptr))
        rows += zip(ids[sources].tolist(), ids[destinations].tolist(), *data.T.tolist(), strict=True)
    return sorted(rows)


def test_each_edge_of_a_partition_keeps_its_own_weight(partition_here, tmp_path):
    config, rows = write_weighted_partition(tmp_path / "mine", torch.arange(2.0, 202))
    plain, weighted = (partition_here(config, edge_data=wanted) for wanted in (False, True))
    assert weighted_edges(*weighted) == weighted_edges(*partition_here(config, 3, edge_data=True)) == rows
    assert (plain[0].feature_width, plain[0].types.edge_width, plain[0].digest) == (0, 0, weighted[0].digest)
    assert set(weighted_edges(*partition_here(config, edge_data=True, task="link"))) < set(rows)
    assert partition_here(config, edge_data=True, ignore=["weight"])[0].types.edge_width == 0

    looped = weighted_edges(*partition_here(config, edge_data=True, self_loops=True))
    assert [row for row in looped if row[0] != row[1]] == [row for row in rows if row[0] != row[1]]
    added = {(node, node, 1) for node in set(range(20)) - {a for a, b, _ in rows if a == b}}
    assert set(looped) - set(rows) == added and sum(a == b for a, b, _ in looped) == 20


def test_new_weights_give_a_new_partition_only_where_they_are_read(partition_here, tmp_path):
    config, rows = write_weighted_partition(tmp_path / "mine", torch.arange(200.0))
    plain = partition_here(config)
    partition_here(config, edge_data=True)
    for file in config.parent.glob("*/edge_feat.dgl"):
        data = dgl.data.utils.load_tensors(str(file))
        dgl.data.utils.save_tensors(str(file), {k: -v for k, v in data.items() if k.endswith("weight")})
    assert weighted_edges(*partition_here(config, edge_data=True)) == sorted((a, b, -w) for a, b, w in rows)
    assert partition_here(config) == plain
