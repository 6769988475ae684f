"""One graph in every format, and the formats that are refused by name."""

import bz2
import decimal
import gzip
import lzma
import pickle
import shutil
import uuid
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import zstandard
from scipy import io, sparse

from dgtp_launch.spec.errors import InputError
from tests.data.helpers import RunsCode, graph_content, read_data, ring_arrays, save_ring
from tests.data.tables.sample import EDGES, NODES, PAIRS, assert_is_the_sample, csv
from tests.data.tables.views import edges_of, nodes_of

MATRIX = sparse.coo_matrix((np.ones(len(EDGES)), tuple(EDGES.to_numpy().T - 1)), (40, 40))


def packed(compress):
    return lambda frame, path: path.write_bytes(compress(csv(frame).encode()))


def zipped(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", csv(frame))
        archive.writestr("__MACOSX/._table.csv", "x")


def in_parts(write, ending):
    def run(frame, path):
        path.mkdir()
        for number, rows in enumerate([slice(0, 7), slice(7, 7), slice(7, None)]):
            write(frame[rows], path / f"part-{number:05}-c000{ending}")
        (path / "_SUCCESS").touch()
        (path / ".part-00000.crc").write_bytes(b"crc")

    return run


FORMATS = {
    "csv.zst": packed(zstandard.compress),
    "csv.bz2": packed(bz2.compress),
    "csv.xz": packed(lzma.compress),
    "csv.zip": zipped,
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "ndjson.gz": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "feather": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": in_parts(lambda frame, path: frame.to_parquet(path, index=False), ".snappy.parquet"),
    "csv": in_parts(lambda frame, path: path.write_text(csv(frame)), ".csv"),
}


@pytest.fixture
def nodes(save):
    return save("people.csv", csv(NODES))


@pytest.mark.parametrize("ending", FORMATS)
def test_tables_in_every_format(tmp_path, ending):
    for name, frame in (("nodes", NODES), ("edges", EDGES)):
        FORMATS[ending](frame, tmp_path / f"{name}.{ending}")
    assert_is_the_sample(read_data(nodes=tmp_path / f"nodes.{ending}", edges=tmp_path / f"edges.{ending}"))
    assert_is_the_sample(read_data(tmp_path))


def test_a_pattern_and_folders_that_hold_a_column(tmp_path):
    NODES.to_parquet(tmp_path / "people", partition_cols=["town"], index=False)
    for number in (1, 2, 10):
        (tmp_path / f"e{number}.tsv").write_text(csv(EDGES[number % 10 :: 3], header=False, sep="\t"))
    assert_is_the_sample(read_data(nodes=tmp_path / "people", edges=tmp_path / "e*.tsv"))
    (tmp_path / "e2.tsv").write_text("1\t2\n3\t99\n")
    with pytest.raises(InputError, match=r"e2\.tsv, line 2: node '99'"):
        read_data(nodes=tmp_path / "people", edges=tmp_path / "e*.tsv")


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("b.csv", "Give all parts of a table the same header"),
        ("_delta_log/0.json", "Delta"),
        ("_temporary/0", "still being"),
    ],
)
def test_parts_that_do_not_make_a_table(tmp_path, other, message):
    (tmp_path / other).parent.mkdir(exist_ok=True)
    (tmp_path / "a.csv").write_text("source,target\n1,2\n")
    (tmp_path / other).write_text("2,3\n3,4\n")
    with pytest.raises(InputError, match=message):
        read_data(edges=tmp_path, task="link")


EDGE_FORMATS = {
    "pairs.npy": lambda path: np.save(path, EDGES.to_numpy()),
    "rows.npy": lambda path: np.save(path, EDGES.to_numpy().T.astype(">u2")),
    "matrix.npy": lambda path: np.save(path, MATRIX.toarray()),
    "general.mtx": lambda path: io.mmwrite(path, MATRIX),
    "symmetric.mtx": lambda path: io.mmwrite(path, MATRIX + MATRIX.T, field="pattern", symmetry="symmetric"),
    "g.adjlist": lambda path: nx.write_adjlist(nx.Graph(PAIRS), path),
    "g.graphml": lambda path: nx.write_graphml(nx.Graph(PAIRS), path),
}


@pytest.mark.parametrize("name", EDGE_FORMATS)
def test_edges_in_formats_of_their_own(tmp_path, nodes, name):
    EDGE_FORMATS[name](tmp_path / name)
    assert_is_the_sample(read_data(nodes=nodes, edges=tmp_path / name))


def test_a_matrix_follows_the_tables_rows_and_keeps_isolated_nodes(save):
    matrix = save("m.mtx", "%%MatrixMarket matrix coordinate real symmetric\n% a\n3 3 1\n2 1 0.5\n")
    graph = read_data(nodes=save("n.csv", "id,a\nz,1\ny,2\nx,3\n"), edges=matrix, task="link", directed=True)
    assert edges_of(graph) == ["y - z", "z - y"]
    assert read_data(edges=matrix, task="link").nodes == 3
    with pytest.raises(InputError, match="has 1 of its 2 entries"):
        read_data(edges=save("m.mtx", matrix.read_text().replace("3 3 1", "3 3 2")), task="link")
    with pytest.raises(InputError, match="two types of node"):
        read_data(
            edges=save("m.mtx", matrix.read_text().replace("3 3 2", "3 5 1").replace("symmetric", "general")),
            task="link",
        )


@pytest.mark.parametrize("ending", ["graphml", "gexf", "xlsx", "zip"])
def test_one_file_with_nodes_and_edges(tmp_path, ending):
    path = tmp_path / f"graph.{ending}"
    if ending == "xlsx":
        with pd.ExcelWriter(path) as workbook:
            EDGES.to_excel(workbook, sheet_name="Edges", index=False)
            NODES.to_excel(workbook, sheet_name="Nodes", index=False, startrow=2)
    elif ending == "zip":
        (folder := tmp_path / "in/graph").mkdir(parents=True)
        (folder / "nodes.csv").write_text(csv(NODES))
        (folder / "edges.csv").write_text(csv(EDGES))
        shutil.make_archive(str(tmp_path / "graph"), "zip", folder.parent)
    else:
        graph = nx.Graph(PAIRS)
        nx.set_node_attributes(graph, NODES.set_index("id").to_dict("index"))
        getattr(nx, f"write_{ending}")(graph, path)
    assert_is_the_sample(read_data(path))


def test_gml(tmp_path):
    nx.write_gml(nx.DiGraph([("a", "b"), ("b", "c")]), tmp_path / "g.gml")
    assert edges_of(read_data(edges=tmp_path / "g.gml", task="link", directed=True)) == ["0 - 1", "1 - 2"]


def as_uuid(number):
    return uuid.UUID(int=number * 7**43)


BIG = 9_100_000_000_000_000_000
ID_TYPES = {
    "UUID": (lambda n: as_uuid(n).bytes, pa.uuid(), lambda n: str(as_uuid(n))),
    "decimal": (lambda n: decimal.Decimal(n), pa.decimal128(38, 10), int),
    "19 digits": (lambda n: BIG + n, pa.int64(), lambda n: BIG + n),
    "beyond int64": (lambda n: 2**63 + n, pa.uint64(), lambda n: str(2**63 + n)),
    "large text": (lambda n: f"é{n}", pa.large_string(), lambda n: f"é{n}"),
}


@pytest.mark.parametrize("kind", ID_TYPES)
@pytest.mark.parametrize("edges_as", ["the same", "text", "text with a comment"])
def test_ids_of_every_type(save, kind, edges_as):
    stored, arrow_type, name = ID_TYPES[kind]

    def ids(column):
        return pa.array(map(stored, column.tolist()), getattr(arrow_type, "storage_type", arrow_type)).cast(
            arrow_type
        )

    nodes = save("nodes.parquet", dict(NODES) | {"id": ids(NODES.id)})
    text = csv(EDGES.astype(object).map(name)) + "# the end\n" * ("comment" in edges_as)
    edges = save("edges", {end: ids(EDGES[end]) for end in EDGES} if edges_as == "the same" else text)
    assert_is_the_sample(read_data(nodes=nodes, edges=edges), name)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1, 41),
        pd.RangeIndex(1, 41, name="person"),
        pd.Index(NODES.id.to_numpy()),
        pd.Index(NODES.id, name="person"),
    ],
    ids=str,
)
def test_pandas_index_holds_the_ids(tmp_path, save, index):
    NODES.drop(columns="id").set_axis(index).to_parquet(tmp_path / "nodes.parquet")
    assert_is_the_sample(read_data(nodes=tmp_path / "nodes.parquet", edges=save("edges.csv", csv(EDGES))))


def test_matlabs_arrays(tmp_path):
    ring = ring_arrays()
    whole = sparse.coo_matrix((np.ones(12), tuple(ring["edges"].T)))
    arrays = {"some": sparse.triu(whole), "every": whole, "features": sparse.csr_matrix(ring["feat"])}
    io.savemat(
        tmp_path / "g.mat", arrays | {name: ring[name] for name in ("label", "train", "valid", "test")}
    )
    assert graph_content(read_data(tmp_path / "g.mat")) == graph_content(
        read_data(save_ring(tmp_path / "g.npz"))
    )
    assert read_data(tmp_path / "g.mat", source="some").edges == 22


def test_pygs_data(tmp_path):
    import torch
    from torch_geometric.data import Data, HeteroData

    ring = {name: torch.from_numpy(each) for name, each in ring_arrays().items()}
    masks = {
        f"{split}_mask": torch.isin(torch.arange(12), ring[split]) for split in ("train", "valid", "test")
    }
    data = Data(x=ring["feat"].bfloat16(), edge_index=ring["edges"].T, y=ring["label"], name="ring", **masks)
    for saved in (data, (data.to_dict(), None, Data)):
        torch.save(saved, tmp_path / "data.pt")
        assert graph_content(read_data(tmp_path / "data.pt")) == graph_content(
            read_data(save_ring(tmp_path / "g.npz"))
        )
    typed = HeteroData()
    typed["item"].x, typed["user"].num_nodes = torch.eye(2), 3
    typed["user", "buys", "item"].edge_index = torch.tensor([[0, 2], [1, 1]])
    torch.save(typed, tmp_path / "typed.pt")
    graph = read_data(tmp_path / "typed.pt", task="link", directed=True)
    assert nodes_of(graph) == {"item": {"0": [1, 0], "1": [0, 1]}, "user": {"0": [], "1": [], "2": []}}
    assert edges_of(graph) == ["0 buys 1", "2 buys 1"]
    torch.save(Data(x=ring["feat"], more=RunsCode(tmp_path / "ran")), tmp_path / "data.pt")
    with pytest.raises(InputError, match=r"asks to run .*open.*numpy\.savez"):
        read_data(tmp_path / "data.pt")
    assert not (tmp_path / "ran").exists()


REFUSED = {
    "is an adjacency matrix": csv(pd.DataFrame(MATRIX.toarray().astype(int)), header=False),
    "an adjacency matrix, and no list": pd.DataFrame(MATRIX.toarray(), NODES.id, NODES.id).to_csv(),
    "If it is an adjacency list": "1 2 3\n2 4 5 6 7\n3 9\n4 1 2 3\n5 1 2 3 4 5 6\n",
    "one JSON document": EDGES.to_json(orient="records"),
    "one JSON document, and no table": '{"directed": false, "nodes": [{"id": 1}], "links": [{"source": 1}]}',
    "line 2: this is no JSON object": '{"source": 1, "target": 2}\n{"source": 2, "tar\n',
    "a pickle": pickle.dumps(EDGES),
    "an old Excel workbook": b"\xd0\xcf\x11\xe0" + bytes(99),
    "Pajek": "*Vertices 2\n1 a\n2 b\n*Edges\n1 2\n",
    "XML or a web page": "<!DOCTYPE html>\n<p>Log in</p>",
    "as GraphML": "<?xml version='1.0'?>\n<graphml><graph>",
    "Check that the file is whole": zstandard.compress(csv(EDGES).encode())[:-9],
    "Cannot read": gzip.compress(csv(EDGES).encode())[:-9],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_refused_by_name(save, nodes, message):
    with pytest.raises(InputError, match=message):
        read_data(nodes=nodes, edges=save("edges.dat", REFUSED[message]))


def test_text_that_begins_like_another_format_is_text(save):
    text = "ORCID,other\n" + "a1,b2\n" * 40 + "b2,amustard\n"
    assert text.index("ustar") == 257 and read_data(edges=save("e.csv", text), task="link").nodes == 3


def test_neo4js_one_file_is_refused(save):
    both = save("all.csv", "_id,_labels,age,_start,_end,_type\n0,:P,3,,,\n1,:P,4,,,\n,,,0,1,KNOWS\n")
    with pytest.raises(InputError, match="both nodes and relationships"):
        read_data(nodes=both, edges=both, task="link")
