"""Generated stand-ins in the public sets' layouts, from a server on loopback."""

import io
import pickle
import shutil
import threading
import zipfile
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from dgtp_launch.data.locate import Source
from dgtp_launch.data.named import download, public
from dgtp_launch.data.named.ogb_package import import_ogb
from dgtp_launch.data.named.public_readers import read_public
from dgtp_launch.data.named.published import plain_set
from dgtp_launch.data.upkeep.records import was_downloaded_here
from dgtp_launch.spec.errors import InputError, RunError
from tests.data.helpers import (
    Recorder,
    RunsCode,
    generate_demo,
    graph_content,
    graph_of,
    partition_content,
    ring_arrays,
)
from tests.data.ogb_folder import write_citation2, write_mag, write_products, write_tables
from tests.data.reading import stored_edges, user_pairs
from tests.data.typed.shop import Stored, with_reverses


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.resumes else 0
        server.starts.append(start)
        if server.refusals:
            return self.send_error(server.refusals.pop())
        content = server.archives.get(self.path)
        if content is None or start >= len(content):
            return self.send_error(404 if content is None else 416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(content) - start))
        self.end_headers()
        self.wfile.write(content[start:][: server.cuts.pop(0) if server.cuts else None])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, without_dgl):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.archives, server.cuts, server.starts, server.resumes = {}, [], [], True
        server.refusals, server.pauses = [], []
        monkeypatch.setattr(download, "time", SimpleNamespace(sleep=server.pauses.append))
        for variable in ("DGTP_OGB_MIRROR", "DGL_REPO", "DGTP_PLANETOID_MIRROR"):
            monkeypatch.setenv(variable, f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        # The stand-ins are small, whatever the real sets would need.
        monkeypatch.setattr(public, "require_memory_for", lambda *_: None)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def files_of(folder, prefix=""):
    return {f"{prefix}{f.relative_to(folder)}": f.read_bytes() for f in folder.rglob("*") if f.is_file()}


@pytest.fixture(scope="module")
def products_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ogb")
    write_products(folder)
    return folder / "ogbn_products"


@pytest.fixture
def products(server, products_folder):
    server.archives["/products.zip"] = archive = zipped(files_of(products_folder, "products/"))
    return archive


def test_products_downloads_once_and_loads_every_time(partition_here, server, products, tmp_path):
    progress = Recorder()
    partition, folder = partition_here("ogbn-products", progress=progress)
    content, expected = partition_content(partition, folder), graph_content(generate_demo())
    assert content.pop("features")[7] == pytest.approx(expected.pop("features")[7], abs=1e-4)
    assert content == expected
    assert (partition.ogb_name, partition.classes, partition.generated) == ("ogbn-products", 47, False)
    assert (progress.bars[0], max(progress.updates)) == ("Downloading products.zip", len(products))
    assert partition_here("ogbn-products") == (partition, folder)
    assert partition_here("ogbn-products", 3)[0].parts == 3
    assert server.starts == [0]
    assert was_downloaded_here(tmp_path / "data/ogbn_products")
    assert not [path for path in (tmp_path / "data/ogbn_products").rglob("*") if path.stat().st_mode & 0o077]


def test_mag_downloads_and_is_what_ogbs_own_class_reads(partition_here, server, tmp_path):
    write_mag(tmp_path)
    server.archives["/mag.zip"] = zipped(files_of(tmp_path / "ogbn_mag", "mag/"))
    partition, folder = partition_here("ogbn-mag", 3)
    theirs = import_ogb("nodeproppred").NodePropPredDataset("ogbn-mag", str(tmp_path))
    (graph, labels), stored = theirs[0], Stored(partition, folder)
    edges = {
        ((source, a), name, (destination, b)): []
        for (source, name, destination), ends in graph["edge_index_dict"].items()
        for a, b in ends.T.tolist()
    }
    assert stored.edges() == with_reverses(edges)
    features = {(name, n): [] for name, count in graph["num_nodes_dict"].items() for n in range(count)}
    features |= {("paper", n): row for n, row in enumerate(graph["node_feat_dict"]["paper"].tolist())}
    assert stored.features() == features
    for split, rows in theirs.get_idx_split().items():
        ours = zip(stored.load(f"{split}_ids"), stored.load(f"{split}_labels"), strict=True)
        expected = {("paper", n): labels["paper"][n, 0] for n in rows["paper"]}
        assert {stored.nodes[node]: label for node, label in ours} == expected
    assert (partition.ogb_name, partition.classes, partition.types.target_type) == ("ogbn-mag", 349, 3)


@pytest.mark.parametrize("resumes", [True, False])
def test_a_dropped_connection_is_taken_up_again(partition_here, server, products, resumes):
    server.cuts, server.resumes = [2**17], resumes
    assert partition_here("ogbn-products")[0].nodes == 5000
    assert server.starts == [0, 2**17 * resumes]


@pytest.mark.parametrize("damaged", [False, True])
def test_the_next_run_finishes_a_failed_download(partition_here, server, products, tmp_path, damaged):
    server.cuts = [2**17, 0, 0, 0]
    with pytest.raises(RunError, match="what has arrived is kept"):
        partition_here("ogbn-products")
    assert server.pauses == [1, 3, 10]
    if damaged:
        next(tmp_path.rglob("*.partial")).write_bytes(bytes(2**17))
    server.starts.clear()
    assert partition_here("ogbn-products")[0].nodes == 5000
    assert server.starts == [2**17] + [0] * damaged
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize(
    ("archive", "message"),
    [
        (None, "answered 404"),
        (b"<html>Log in</html>", "whole zip archive"),
        (zipped({"a": ""}), "holds no raw/"),
    ],
    ids=["missing", "not a zip", "another zip"],
)
def test_a_wrong_answer_is_named(partition_here, server, archive, message):
    server.archives["/products.zip"] = archive
    with pytest.raises(RunError, match=f"{message}.*DGTP_OGB_MIRROR"):
        partition_here("ogbn-products")
    assert server.pauses == []


def test_an_existing_folder_is_completed_and_its_pickle_ignored(
    partition_here, products, products_folder, tmp_path
):
    folder = shutil.copytree(products_folder, tmp_path / "data/ogbn_products")
    (folder / "raw/edge.csv.gz").unlink()
    (folder / "processed/data_processed").write_bytes(pickle.dumps(RunsCode(tmp_path / "ran")))
    assert partition_here("ogbn-products")[0].nodes == 5000
    assert (folder / "processed/data_processed").exists()
    assert not was_downloaded_here(folder)
    assert not (tmp_path / "ran").exists()


def test_a_damaged_folder_is_named(partition_here, products_folder, tmp_path):
    edges = shutil.copytree(products_folder, tmp_path / "data/ogbn_products") / "raw/edge.csv.gz"
    edges.write_bytes(edges.read_bytes()[:1000])
    with pytest.raises(InputError, match="ogbn_products is damaged"):
        partition_here("ogbn-products")


def test_a_disk_too_small_to_unpack_is_said_before_the_download(
    partition_here, products, monkeypatch, tmp_path
):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1.5 * len(products)))
    with pytest.raises(InputError, match=r"Downloading and unpacking .* of disk space"):
        partition_here("ogbn-products")
    assert sum(file.stat().st_size for file in tmp_path.rglob("*.partial")) == 0


@pytest.mark.parametrize(("directed", "edges"), [(False, 24), (True, 12)])
def test_the_binary_layout_of_papers100m(partition_here, tmp_path, directed, edges):
    ring, folder = ring_arrays(), tmp_path / "data/ogbn_papers100M"
    write_tables(folder / "split/time", {"train": ring["train"], "valid": ring["valid"], "test": np.empty(0)})
    (folder / "raw").mkdir()
    sizes = {"num_nodes_list": [12], "num_edges_list": [12]}
    np.savez(folder / "raw/data.npz", edge_index=ring["edges"].T, node_feat=ring["feat"], **sizes)
    np.savez(folder / "raw/node-label.npz", node_label=np.append(ring["label"][:10], [np.nan] * 2)[:, None])
    partition, _ = partition_here("ogbn-papers100M", directed=directed)
    assert (partition.edges, partition.classes) == (edges, 172)
    assert partition.split_sizes == {"train": 6, "valid": 4, "test": 0}


def write_reddit(folder):
    ring = ring_arrays()
    folder.mkdir()
    shuffled = np.random.default_rng(0).permutation(12)[ring["edges"]]
    one_way = sparse.coo_matrix((np.ones(12), tuple(shuffled.T)))
    sparse.save_npz(folder / "reddit_graph.npz", (one_way + one_way.T).tocoo())
    np.savez(
        folder / "reddit_data.npz", feature=ring["feat"], label=ring["label"], node_types=ring["label"] + 1
    )


def test_reddit(partition_here, server, tmp_path):
    write_reddit(folder := tmp_path / "stand-in")
    server.archives["/dataset/reddit.zip"] = zipped(files_of(folder))
    for parts in (2, 3):
        partition, _ = partition_here("reddit", parts)
        assert (partition.edges, partition.classes, partition.split_sizes["valid"]) == (24, 41, 4)
    assert server.starts == [0]


def planetoid_files(stem):
    """As published: the test rows are shuffled, and Citeseer's test ids have gaps."""
    random = np.random.default_rng(0)
    test = random.permutation([n for n in range(550, 600) if stem != "citeseer" or n not in (560, 577)])
    words = (random.random((600, 30)) < 0.3) * random.random((600, 30))
    words[3] = 0
    features, one_hot = (
        sparse.csr_matrix(words, dtype=np.float32),
        np.eye(3, dtype=np.int32)[np.arange(600) % 3],
    )
    objects = {"graph": defaultdict(list, {node: [(node + 1) % 600] * 2 for node in range(600)})}
    for prefix, rows in {"": slice(20), "all": slice(550), "t": test}.items():
        objects |= {f"{prefix}x": features[rows], f"{prefix}y": one_hot[rows]}
    files = {f"ind.{stem}.{name}": pickle.dumps(value, protocol=2) for name, value in objects.items()}
    return files | {f"ind.{stem}.test.index": "\n".join(map(str, test)).encode()}


def serve_planetoid(server, name):
    server.archives |= {f"/{file}": content for file, content in planetoid_files(name).items()}


@pytest.mark.parametrize(("name", "tested"), [("cora", 50), ("citeseer", 48), ("pubmed", 50)])
def test_citation_graphs(partition_here, server, name, tested):
    serve_planetoid(server, name)
    server.refusals = [503]
    for parts in (2, 3):
        partition, folder = partition_here(name, parts)
        assert (partition.edges, partition.split_sizes) == (1200, {"train": 20, "valid": 500, "test": tested})
    assert (len(server.starts), server.pauses) == (9, [3])
    content = partition_content(partition, folder)
    assert all(label == node % 3 for node, label in content["test"].items())
    assert sum(content["features"][560]) == pytest.approx(float(name != "citeseer"))


def test_dgls_mirror_and_its_download_are_still_used(partition_here, server, monkeypatch):
    server.archives["/dataset/cora_v2.zip"] = zipped(planetoid_files("cora_v2"))
    with monkeypatch.context() as patch:
        patch.delenv("DGTP_PLANETOID_MIRROR")
        assert partition_here("cora")[0].nodes == 600
    assert (partition_here("cora", 3)[0].nodes, server.starts) == (600, [0])


def test_a_page_in_the_place_of_a_file_is_not_kept(partition_here, server):
    serve_planetoid(server, "cora")
    server.archives["/ind.cora.tx"] = b"<html>Log in</html>"
    with pytest.raises(RunError, match=r"ind\.cora\.tx sent something other.*DGTP_PLANETOID_MIRROR"):
        partition_here("cora")
    serve_planetoid(server, "cora")
    assert partition_here("cora")[0].nodes == 600


def test_a_citation_graphs_pickle_runs_no_code(partition_here, tmp_path):
    files = planetoid_files("pubmed") | {"ind.pubmed.graph": pickle.dumps(RunsCode(tmp_path / "ran"))}
    zipfile.ZipFile(io.BytesIO(zipped(files))).extractall(tmp_path / "data/pubmed")
    with pytest.raises(InputError, match=r"asks to run _?io\.open"):
        partition_here("pubmed")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("stem", ["cora_v2", "citeseer", "reddit"])
def test_the_arrays_are_those_of_dgls_own_classes(tmp_path, stem):
    dgl = pytest.importorskip("dgl")
    folder, name = tmp_path / stem, stem.removesuffix("_v2")
    if name == "reddit":
        write_reddit(folder)
    else:
        zipfile.ZipFile(io.BytesIO(zipped(planetoid_files(stem)))).extractall(folder)
    stock = getattr(dgl.data, "RedditDataset" if name == "reddit" else f"{name.title()}GraphDataset")
    in_place = {"raw_path": str(folder), "save": lambda _: None, "download": lambda _: None}
    graph = type("InPlace", (stock,), in_place)(raw_dir=str(tmp_path), force_reload=True, verbose=False)[0]
    data = {key: tensor.numpy() for key, tensor in graph.ndata.items()}
    splits = {"train": data["train_mask"], "valid": data["val_mask"], "test": data["test_mask"]}
    edges = np.stack([end.numpy() for end in graph.edges()], axis=1)
    expected = plain_set(name, edges, data["feat"], data["label"], splits, 0)
    ours = read_public(Source(kind="dgl-set", name=name, path=folder))
    assert graph_content(graph_of(ours)) == graph_content(graph_of(expected))


@pytest.mark.parametrize("form", ["zip", "legacy", "tensors"])
def test_citation2_keeps_its_splits_and_rivals(partition_here, server, tmp_path, form):
    splits = write_citation2(tmp_path / "stand-in", form)
    server.archives["/citation-v2.zip"] = zipped(
        files_of(tmp_path / "stand-in/ogbl_citation2", "citation-v2/")
    )
    partition, folder = partition_here("ogbl-citation2", 3, task="link")
    assert (partition.ogb_name, partition.task) == ("ogbl-citation2", "link")
    stored = stored_edges(partition, folder)
    for split in ("valid", "test"):
        given = np.column_stack(
            [splits[split][key] for key in ("source_node", "target_node", "target_node_neg")]
        )
        edges, rivals = user_pairs(folder, f"{split}_edges"), user_pairs(folder, f"{split}_rivals")
        assert sorted(map(tuple.__add__, edges, rivals)) == sorted(map(tuple, given.tolist()))
        assert not stored & {*edges, *(edge[::-1] for edge in edges)}
    assert partition_here("ogbl-citation2", task="link", split=[0.8, 0.1, 0.1])[0].ogb_name is None


def test_citation2_needs_its_task_and_runs_no_code(partition_here, tmp_path):
    import torch

    with pytest.raises(InputError, match="Add --task link"):
        partition_here("ogbl-citation2")
    write_citation2(tmp_path / "data")
    torch.save(RunsCode(tmp_path / "ran"), tmp_path / "data/ogbl_citation2/split/time/test.pt")
    with pytest.raises(InputError, match=r"asks to run _?io\.open"):
        partition_here("ogbl-citation2", task="link")
    assert not (tmp_path / "ran").exists()
