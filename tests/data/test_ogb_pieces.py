"""Generated stand-ins in the layouts of OGB's large sets, read in many small pieces."""

import gzip
import io
import pickle
import shutil
import tracemalloc
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest

from dgtp_launch.data import scratch
from dgtp_launch.data.locate import Source
from dgtp_launch.data.named import pieces, torch_files
from dgtp_launch.data.named.ogb_package import import_ogb
from dgtp_launch.data.named.public_readers import read_public
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import RunsCode
from tests.data.ogb_folder import write_citation2, write_products, write_tables


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_VALUES", 9973)
    monkeypatch.setattr(torch_files, "_PIECE_BYTES", 9973)
    monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 1 << 14)


def write_papers(folder, nodes=3000, edges=20_000, order="C", **changes):
    random = np.random.default_rng(0)
    arrays = {
        "edge_index": np.asarray(random.integers(nodes, size=(2, edges)), order=order),
        "node_feat": np.asarray(random.random((nodes, 128), np.float32), order=order),
        "node_year": np.full((nodes, 1), 2017),
        "num_nodes_list": [nodes],
        "num_edges_list": [edges],
    }
    splits = {"train": np.arange(50), "valid": np.arange(50, 70), "test": np.arange(70, 100)}
    write_tables(folder / "split/time", splits)
    (folder / "raw").mkdir()
    np.savez_compressed(folder / "raw/data.npz", **arrays | changes)
    labels = np.where(np.arange(nodes) < 100, np.arange(nodes), np.nan).astype(np.float32)
    np.savez_compressed(folder / "raw/node-label.npz", node_label=labels[:, None])


def read(name, folder):
    dataset = read_public(Source(kind="ogb", name=name, path=folder))
    (nodes,), (edges,) = dataset.nodes, dataset.edges
    return nodes, edges, nodes.features.matrix(nodes.features.dtype)


@pytest.mark.parametrize("order", ["C", "F"])
def test_papers100m_is_what_ogb_reads(tmp_path, order):
    write_papers(tmp_path, order=order)
    nodes, edges, features = read("ogbn-papers100M", tmp_path)
    (theirs,) = import_ogb("io.read_graph_raw").read_binary_graph_raw(str(tmp_path / "raw"))
    assert np.array_equal(edges.pairs.T, theirs["edge_index"])
    assert np.array_equal(features, theirs["node_feat"]) and features.dtype == np.float32
    assert nodes.targets.labels.tolist() == [*range(100)] + [-1] * 2900


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    write_products(folder := tmp_path_factory.mktemp("ogb"))
    return folder / "ogbn_products"


@pytest.mark.parametrize("whole_rows", [0, 4999, 5000])
def test_tables_are_what_ogb_reads_to_the_last_bit(products, tmp_path, whole_rows):
    folder, values = shutil.copytree(products, tmp_path / "set"), np.random.default_rng(0).random((5000, 5))
    rows = [row if n >= whole_rows else [n] * 5 for n, row in enumerate(values.tolist())]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    (folder / "raw/node-feat.csv.gz").write_bytes(gzip.compress(text.encode()))
    _, edges, features = read("ogbn-products", folder)
    (theirs,) = import_ogb("io.read_graph_raw").read_csv_graph_raw(str(folder / "raw"))
    assert np.array_equal(edges.pairs.T, theirs["edge_index"])
    assert np.array_equal(features, theirs["node_feat"]) and features.dtype == theirs["node_feat"].dtype


def peak_bytes_of_reading(name, folder):
    tracemalloc.start()
    try:
        dataset = read_public(Source(kind="ogb", name=name, path=folder))
        assert sum(len(values) for *_, values in dataset.nodes[0].features.blocks()) == len(
            dataset.nodes[0].ids
        )
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_goes_with_neither_edges_nor_features(tmp_path):
    write_papers(tmp_path, nodes=12_000, edges=400_000)
    read("ogbn-papers100M", tmp_path)  # Imports count too.
    assert peak_bytes_of_reading("ogbn-papers100M", tmp_path) < 400_000 * 16 / 4


@pytest.mark.parametrize("form", ["zip", "legacy", "tensors"])
def test_memory_does_not_go_with_citation2s_negatives(tmp_path, monkeypatch, form):
    monkeypatch.setattr("dgtp_launch.data.arrays.CHUNK_VALUES", 9973)
    splits = write_citation2(tmp_path, form, held_out=1000, rivals=1000)
    _, edges, _ = read("ogbl-citation2", tmp_path / "ogbl_citation2")
    for split in ("valid", "test"):
        assert np.array_equal(edges.rivals[split], splits[split]["target_node_neg"])
        assert np.array_equal(edges.links[split][:, 1], splits[split]["target_node"])
    assert peak_bytes_of_reading("ogbl-citation2", tmp_path / "ogbl_citation2") < 1000 * 1000 * 8 / 2


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_every_protocol_and_layout_of_an_array_is_read(tmp_path, protocol):
    import torch

    long = np.random.default_rng(0).integers(2**62, size=(700, 9))
    saved = {"long": long, "again": long, "turned": long.T, "swapped": long.astype(">i8"), "gaps": long[::2]}
    saved |= {"short": np.arange(200, dtype=np.int32), "none": np.empty(0, np.int64), "list": [1, 2]}
    torch.save(saved | {"tensor": torch.from_numpy(long)[5:, 2]}, tmp_path / "a.pt", pickle_protocol=protocol)
    found = torch_files.map_torch_file(tmp_path / "a.pt")
    expected = saved | {"tensor": long[5:, 2]}
    assert {k: v.tolist() for k, v in found.items()} == {k: np.array(v).tolist() for k, v in expected.items()}


def test_a_split_that_holds_code_or_objects_or_is_cut_short_is_refused(tmp_path):
    import torch

    for value, message in (
        (RunsCode(tmp_path / "ran"), "asks to run"),
        (np.array([{}]), "other than numbers"),
    ):
        torch.save({"source_node": value}, tmp_path / "a.pt", _use_new_zipfile_serialization=False)
        with pytest.raises(pickle.UnpicklingError, match=message):
            torch_files.map_torch_file(tmp_path / "a.pt")
    assert not (tmp_path / "ran").exists()
    torch.save({"source_node": np.arange(9000)}, tmp_path / "a.pt", _use_new_zipfile_serialization=False)
    (tmp_path / "a.pt").write_bytes((tmp_path / "a.pt").read_bytes()[:30_000])
    with pytest.raises(pickle.UnpicklingError, match="cut short"):
        torch_files.map_torch_file(tmp_path / "a.pt")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edge_index": np.zeros((9, 2), int)}, "edge_index has the shape"),
        ({"edge_index": np.array([[0], [2**32]])}, "not one of the 30"),
        ({"edge_index": np.array([[0], [0.5]])}, "not one of the 30"),
        ({"edge_index": np.array([[{}], [{}]])}, "other than numbers"),
        ({"node_feat": np.zeros((299, 4))}, "node_feat has the shape"),
        ({"node_feat": np.where(np.arange(300) == 270, np.nan, 1)[:, None]}, "node 270 lacks a feature"),
    ],
)
def test_wrong_arrays_are_named(tmp_path, changes, message):
    write_papers(tmp_path, nodes=300, edges=9, **changes)
    with pytest.raises(InputError, match=f"is damaged: .*{message}"):
        read("ogbn-papers100M", tmp_path)


def test_an_array_that_is_cut_short_or_has_a_changed_byte_is_named(tmp_path):
    np.save(content := io.BytesIO(), np.full(5000, 7))
    with zipfile.ZipFile(path := tmp_path / "a.npz", "w") as archive:
        archive.writestr("short.npy", content.getvalue()[:-8])
        archive.writestr("changed.npy", content.getvalue())
    before, _, after = path.read_bytes().rpartition(np.full(2, 7).tobytes())
    path.write_bytes(before + bytes(16) + after)
    with pytest.raises(ValueError, match="cut short"):
        list(pieces.PackedArray.of(path, "short").values())
    with pytest.raises(zipfile.BadZipFile, match="CRC"):
        list(pieces.PackedArray.of(path, "changed").values())


@pytest.mark.parametrize(("rows", "message"), [(4999, "for 4,999 of its"), (5001, "for more than its")])
def test_features_for_other_nodes_make_no_partition(partition_here, products, tmp_path, rows, message):
    folder = shutil.copytree(products, tmp_path / "data/ogbn_products")
    write_tables(folder, {"raw/node-feat": np.ones((rows, 3))})
    with pytest.raises(InputError, match=f"is damaged: it has features {message} 5,000 nodes"):
        partition_here("ogbn-products")
    assert not list(tmp_path.rglob("partition.json"))


def test_the_disk_is_checked_before_the_edges_are_unpacked(tmp_path, monkeypatch):
    write_papers(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100_000))
    with pytest.raises(InputError, match="Reading ogbn-papers100M needs about 156 KiB of disk"):
        read("ogbn-papers100M", tmp_path)
