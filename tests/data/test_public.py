"""Generated stand-ins in the public sets' layouts, from a server on loopback."""

import io
import pickle
import shutil
import threading
import zipfile
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from scipy import sparse

from dgtp_launch.data.named import public
from dgtp_launch.data.named.synthetic import generate_demo
from dgtp_launch.spec.errors import InputError, RunError
from tests.data.helpers import Recorder, RunsCode, graph_content, partition_content, ring_arrays
from tests.data.ogb_folder import write_products, write_tables


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.resumes else 0
        server.starts.append(start)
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
def server(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.archives, server.cuts, server.starts, server.resumes = {}, [], [], True
        for variable in ("DGTP_OGB_MIRROR", "DGL_REPO"):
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
    assert not [path for path in (tmp_path / "data/ogbn_products").rglob("*") if path.stat().st_mode & 0o077]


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
    with pytest.raises(RunError, match=message):
        partition_here("ogbn-products")


def test_an_existing_folder_is_completed_and_its_pickle_ignored(
    partition_here, products, products_folder, tmp_path
):
    folder = shutil.copytree(products_folder, tmp_path / "data/ogbn_products")
    (folder / "raw/edge.csv.gz").unlink()
    (folder / "processed/data_processed").write_bytes(pickle.dumps(RunsCode(tmp_path / "ran")))
    assert partition_here("ogbn-products")[0].nodes == 5000
    assert (folder / "processed/data_processed").exists()
    assert not (tmp_path / "ran").exists()


def test_a_damaged_folder_is_named(partition_here, products_folder, tmp_path):
    edges = shutil.copytree(products_folder, tmp_path / "data/ogbn_products") / "raw/edge.csv.gz"
    edges.write_bytes(edges.read_bytes()[:1000])
    with pytest.raises(InputError, match="ogbn_products is damaged"):
        partition_here("ogbn-products")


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


def test_reddit(partition_here, server, tmp_path):
    ring, folder = ring_arrays(), tmp_path / "stand-in"
    folder.mkdir()
    one_way = sparse.coo_matrix((np.ones(12), tuple(ring["edges"].T)))
    sparse.save_npz(folder / "reddit_graph.npz", (one_way + one_way.T).tocoo())
    np.savez(
        folder / "reddit_data.npz", feature=ring["feat"], label=ring["label"], node_types=ring["label"] + 1
    )
    server.archives["/dataset/reddit.zip"] = zipped(files_of(folder))
    for parts in (2, 3):
        partition, _ = partition_here("reddit", parts)
        assert (partition.edges, partition.classes, partition.split_sizes["valid"]) == (24, 41, 4)
    assert server.starts == [0]


def planetoid_files(stem):
    ring = ring_arrays(600)
    features, one_hot = sparse.csr_matrix(ring["feat"]), np.eye(3, dtype=np.int32)[ring["label"]]
    objects = {"graph": defaultdict(list, {source: [target] for source, target in ring["edges"].tolist()})}
    for prefix, rows in {"": slice(20), "all": slice(550), "t": slice(550, 600)}.items():
        objects |= {f"{prefix}x": features[rows], f"{prefix}y": one_hot[rows]}
    files = {f"ind.{stem}.{name}": pickle.dumps(value, protocol=2) for name, value in objects.items()}
    return files | {f"ind.{stem}.test.index": "\n".join(map(str, range(550, 600)))}


@pytest.mark.parametrize(("name", "stem"), [("cora", "cora_v2"), ("citeseer",) * 2, ("pubmed",) * 2])
def test_citation_graphs(partition_here, server, name, stem):
    server.archives[f"/dataset/{stem}.zip"] = zipped(planetoid_files(stem))
    for parts in (2, 3):
        partition, _ = partition_here(name, parts)
        assert (partition.edges, partition.split_sizes) == (1200, {"train": 20, "valid": 500, "test": 50})
    assert server.starts == [0]


def test_a_citation_graphs_pickle_runs_no_code(partition_here, server, tmp_path):
    files = planetoid_files("pubmed") | {"ind.pubmed.graph": pickle.dumps(RunsCode(tmp_path / "ran"))}
    server.archives["/dataset/pubmed.zip"] = zipped(files)
    with pytest.raises(InputError, match=r"asks to run _?io\.open"):
        partition_here("pubmed")
    assert not (tmp_path / "ran").exists()
