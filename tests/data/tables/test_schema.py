"""A saved schema repeats the reading, a corrected one changes it, and a wrong one is refused by line."""

import re
import shutil

import numpy as np
import pytest

from dgtp_launch.data.prepare import inspect_dataset
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import graph_content, read_data, save_ring
from tests.data.tables.sample import EDGES, NODES, assert_is_the_sample, csv
from tests.data.tables.test_types import LABELLED
from tests.data.tables.views import edges_of, nodes_of

ODD_NAMES = ["null", "a: b # c", "Größe*", "tab\there", "'q'", "010", "A", "a"]
CASES = {
    "tables": ({"nodes.csv": csv(NODES), "edges.csv": csv(EDGES)}, {}),
    "flags": (
        {
            "nodes.csv": csv(NODES.assign(label=["a", "b", "NA", "?"] * 10), sep=";"),
            "edges.txt": csv(EDGES, sep=" "),
        },
        {
            "features": ["town", "height"],
            "missing": ["?", "null"],
            "source": "target",
            "destination": "1",
            "directed": True,
        },
    ),
    "odd names": (
        {
            "nodes.parquet": dict(NODES) | {n: NODES.height + i for i, n in enumerate(ODD_NAMES)},
            "edges.csv": csv(EDGES),
        },
        {},
    ),
    "doubts": (
        {
            "nodes.csv": csv(NODES.assign(label=["a", "b", "NA", "a;b"] * 10, key=NODES.id + 90)),
            "edges.tsv": f"40 {len(EDGES)}\n" + csv(EDGES, header=False, sep=" "),
        },
        {},
    ),
    "row numbers and lists of ids": (
        {"nodes.csv": "a,label\n0.5,x\n1.5,y\n2.5,x\n", "edges.csv": "0,1\n1,2\n", "train.txt": "0\n1\n"},
        {},
    ),
    "types": (LABELLED, {"edge_data": True}),
    "split triples": (
        {
            "train.txt": "a likes b\nb knows c\nc likes a\n",
            "test.txt": "a knows c\n",
            "test_negatives.txt": "b knows a\n",
        },
        {"task": "link"},
    ),
    "marked edges": (
        {"edges.csv": "a,b,w,label,split\n0,1,2,1,train\n1,2,3,1,test\n0,2,4,0,test\n"},
        {"task": "link", "edge_data": True},
    ),
}


def everything(graph):
    arrays = [
        graph.labels,
        graph.edge_data,
        *graph.splits.values(),
        *graph.links.values(),
        *graph.negatives.values(),
    ]
    reading = graph.reading.model_dump(include={"encoding", "class_labels", "types", "splits"})
    return edges_of(graph), nodes_of(graph), [np.asarray(each).tolist() for each in arrays], reading


@pytest.fixture
def saved(tmp_path):
    def run(dataset=tmp_path, **flags):
        (path := tmp_path / "schemas/g.yaml").parent.mkdir(exist_ok=True)
        inspect_dataset(
            DataOptions(dataset=dataset and str(dataset), **flags), tmp_path / "cache", schema_file=path
        )
        return path

    return run


@pytest.mark.parametrize("case", CASES)
def test_a_saved_schema_repeats_the_reading_wherever_its_folder_is(
    tmp_path, tmp_path_factory, save, saved, case
):
    files, flags = CASES[case]
    for name, content in files.items():
        save(name, content)
    expected, path = everything(read_data(tmp_path, **flags)), saved(**flags)
    moved = shutil.move(tmp_path, tmp_path_factory.mktemp("moved") / "here") / path.relative_to(tmp_path)
    graph = read_data(moved, **{key: flags[key] for key in ("task", "directed", "edge_data") if key in flags})
    assert (everything(graph), graph.reading.warnings) == (expected, [])


def test_arrays_and_a_matrix_of_features_have_a_schema_too(tmp_path, save, saved):
    path = saved(ring := save_ring(tmp_path / "ring.npz", other=np.ones((12, 2))))
    assert graph_content(read_data(path)) == graph_content(read_data(ring))
    path.write_text(path.read_text().replace("other: ignore", "other: numbers"))
    assert read_data(path).reading.feature_width == 5
    path.unlink()
    np.save(tmp_path / "x.npy", np.eye(5))
    path = saved(
        None, edges=save("e.csv", "0,1\n1,2\n2,3\n3,4\n"), features=[str(tmp_path / "x.npy")], task="link"
    )
    assert read_data(path, task="link").feature_rows().tolist() == np.eye(5).tolist()


ZIP = "zip: {role: numbers, scale: standard}"


@pytest.fixture
def corrected(save, saved):
    save("nodes.csv", csv(NODES.assign(zip=[10115, 80331] * 20, other=41 - NODES.id, day="2024-03-31")))
    save("edges.csv", csv(EDGES.assign(via=1, at=range(len(EDGES)))))
    text = (path := saved()).read_text()

    def read(before, after, **flags):
        assert before in text
        path.write_text(text.replace(before, after, 1))
        return read_data(path, **flags)

    read.line_of = lambda words: text[: text.index(words)].count("\n") + 1
    return read


def test_one_corrected_line_changes_exactly_that(corrected):
    assert_is_the_sample(corrected(ZIP, "zip: ignore"))
    assert_is_the_sample(corrected(ZIP, "zip: numbers", ignore=["zip"]))
    assert corrected(ZIP, "zip: categories").feature_rows()[:2, 4:].tolist() == [[1, 0], [0, 1]]
    assert corrected("other: ignore", "other: numbers", scale="off").feature_rows()[0, -1] == 40
    assert (
        corrected("node_id_field: id", "node_id_field: other", scale="off").feature_rows()[0, 0]
        == NODES.height[39]
    )
    assert np.diff(corrected("dst_id_field: target", "dst_id_field: via", directed=True).indptr)[0] == 40
    assert corrected("label: label", "label: {role: label, missing: [goes]}").reading.class_labels == [
        "stays"
    ]
    assert corrected(ZIP, "zip: numbers", label="town", features=["zip"]).classes == 3


MISTAKES = {
    "is no role. Did you mean categories?": ("town: categories", "town: categorys"),
    "has no column twon. Did you mean town?": ("town: categories", "twon: categories"),
    "is_edge is no role under node_data": ("town: categories", "town: is_edge"),
    "has the unknown key node_id_feild": ("node_id_field", "node_id_feild"),
    "has no column sauce for the src_id_field": ("src_id_field: source", "src_id_field: sauce"),
    "has no column key for the node_id_field": ("node_id_field: id", "node_id_field: key"),
    "has no column kind for the relation_field": ("relation_field: none", "relation_field: kind"),
    "has no file": ("../edges.csv", "../egdes.csv"),
    "first_row top is not valid": ("first_row: header", "first_row: top"),
    "is not one character": ('separator: ","', "separator: comma"),
    "needs an etype of three words": ("[node, edge, node]", "[user, node]"),
    "negatives belong to a split": ("relation_field: none", "negatives: true"),
    "is given twice": ("town: categories", "height: categories"),
    "are all labels": (ZIP, "zip: label"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_by_its_line(corrected, message):
    line = corrected.line_of(MISTAKES[message][0])
    with pytest.raises(InputError, match=rf"g\.yaml, line {line}: .*{re.escape(message)}"):
        corrected(*MISTAKES[message])


def test_a_schema_is_never_overwritten_nor_made_for_a_named_set(corrected, saved):
    with pytest.raises(InputError, match="may hold your corrections"):
        saved()
    with pytest.raises(InputError, match="Leave out --save-schema"):
        saved(None)


def test_a_newer_list_of_edges_keeps_the_roles_of_training(save):
    edges = save("e.csv", "src,dst,type,label\n1,2,a,1\n2,3,b,0\n3,4,a,0\n")
    trained = read_data(edges=edges, task="link", relation="none", ignore=["label"]).reading
    newer = read_data(
        edges=edges, task="link", for_prediction=trained.encoding, trained_schema=trained.table_schema
    )
    assert (newer.edges, len(newer.types.relations)) == (6, 1)


def test_a_newer_graph_is_read_by_the_schema_of_training(tables):
    nodes = NODES.assign(id=41 - NODES.id, own=NODES.id, height=NODES.height.mask(NODES.id == 1, -1))
    edges = csv(EDGES.rename(columns={"source": "b", "target": "a"})[["a", "b"]])
    flags = {"id": "own", "source": "b", "destination": "a", "missing": ["-1"]}
    trained = tables(csv(nodes), edges, directed=True, **flags)
    as_trained = {"for_prediction": trained.reading.encoding, "trained_schema": trained.reading.table_schema}
    newer = tables(csv(nodes), edges, directed=True, **as_trained)
    assert (edges_of(newer), nodes_of(newer)) == (edges_of(trained), nodes_of(trained))
