"""Which columns become the features, the label and the splits, and how."""

import re

import numpy as np
import pytest

from dgtp_launch.spec.data.dataset import Encoding, Reading
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import read_data

ROWS = 30
NUMBERS = np.arange(ROWS)


def csv(**columns):
    """Each column's cells repeat to fill the rows. None leaves a column out."""
    usual = {"id": NUMBERS, "label": [0, 1, 2], "split": ["train"] * 4 + ["val", "test"]}
    columns = {name: cells for name, cells in (usual | columns).items() if cells is not None}
    rows = [",".join(str(cells[row % len(cells)]) for cells in columns.values()) for row in range(ROWS)]
    return "\n".join([",".join(columns), *rows, ""])


def sources(graph):
    return [source.name for source in graph.reading.encoding.sources]


def own_labels(graph):
    return [graph.reading.class_labels[number] for number in graph.labels[:3]]


PAIR = ['"1,2"']
CHOSEN = {
    "a family beside coordinates": (csv(feat_0=[1], feat_1=[2], X=[3], Y=[4]), {}, ["feat_0", "feat_1"]),
    "a list beside others": (csv(feat=PAIR, age=[3]), {}, ["feat"]),
    "PyG's names": (csv(label=None, x=PAIR, y=[0, 1], age=[3]), {}, ["x"]),
    "all the rest": (csv(age=[1], x=[2], y=[3], town=["a", "b"]), {}, ["age", "x", "y", "town"]),
    "no keys, gaps or constant dates": (
        csv(age=[1], name=[f"n{n}" for n in NUMBERS], gap=[""], day=["2024-01-02"]),
        {},
        ["age"],
    ),
    "no other label": (csv(age=[1], kind=[0, 1], target=[1]), {"label": "kind"}, ["age"]),
    "nothing that helps links": (csv(age=[1], test_mask=[0], label_2=[1]), {"task": "link"}, ["age"]),
    "by flag": (csv(a1=[1], b=[2], a2=[3]), {"features": ["b", " a*"]}, ["b", "a1", "a2"]),
    "ignored": (csv(a1=[1], b=[2], a2=[3]), {"ignore": ["a*"]}, ["b"]),
}


@pytest.mark.parametrize("case", CHOSEN)
def test_the_features_are_chosen(tables, case):
    nodes, flags, expected = CHOSEN[case]
    assert sources(tables(nodes, **flags)) == expected


def test_a_coordinate_is_not_the_label_and_the_reading_says_all(tables):
    nodes = csv(label=None, feat=PAIR, **{"class": [2, 0, 1]}, x=[5], y=[0, 1])
    graph = tables(nodes, "source,target,weight\n0,1,0.5\n")
    assert graph.labels[:3].tolist() == [2, 0, 1]
    assert graph.reading.text == [
        "Graph: 30 nodes and 2 directed edges.",
        "Edges: 1 from edges.csv (source and target), counted both ways.",
        "Features: 2 per node, from feat.",
        "Label: class, 3 classes, 0 to 2.",
        "Split: 20 training, 5 validation and 5 test nodes, from split.",
        "Not used: x, y, weight.",
    ]


@pytest.mark.parametrize(
    ("written", "classes"),
    [
        (["oak", "elm", "none"], ["oak", "elm", "none"]),
        (["True", "False", "False"], [True, False, False]),
        ([94110, 10001, 20002], [94110, 10001, 20002]),
        ([-1, 1, 1], [-1, 1, 1]),
        (["+1", "-1", "+1"], [1, -1, 1]),
    ],
)
def test_labels_stay_the_users_own(tables, written, classes):
    graph = tables(csv(age=[1], label=written))
    assert (own_labels(graph), graph.classes) == (classes, len(set(classes)))
    stored = Reading.model_validate_json(graph.reading.model_dump_json())
    assert repr(stored.class_labels) == repr(sorted(set(classes)))


def test_an_accent_is_the_same_however_it_is_composed(tables):
    graph = tables(csv(town=["Köln", "Ko\u0308ln", "Ulm"], label=["é", "e\u0301", "a"]))
    assert (graph.feature_rows().shape[1], own_labels(graph)) == (2, ["é", "é", "a"])


def test_labels_from_one_keep_their_numbers(tables):
    graph = tables(csv(age=[1], label=[1, 2, 3]))
    assert (graph.labels[:3].tolist(), graph.classes, graph.reading.class_labels) == ([1, 2, 3], 4, None)


def test_several_columns_are_one_hot_or_multi_label(tables):
    one_hot = tables(csv(age=[1], is_a=[1, 0, 0], is_b=[0, 1, 1]), label="is_*")
    assert (own_labels(one_hot), one_hot.reading.multilabel) == (["is_a", "is_b", "is_b"], False)
    several = tables(csv(age=[1], is_a=[1, 0, 1], is_b=[0, 1, 1]), label="is_a,is_b")
    assert (several.labels[2].tolist(), several.reading.multilabel) == ([1, 1], True)


@pytest.mark.parametrize("gap", ["unknown", "", "NA", "-1", "to do"])
def test_any_label_goes_outside_the_splits(tables, gap):
    graph = tables(csv(age=[1], label=[0, 1, gap], split=["train", "test", ""]))
    assert (graph.labels[:3].tolist(), graph.classes) == ([0, 1, -1], 2)


def test_a_random_split_is_of_the_labelled_nodes_and_is_announced(tables):
    nodes = csv(age=[1], label=["a", "b", "unknown"], split=None)
    graph = tables(nodes)
    assert graph.reading.splits == {"train": 12, "valid": 4, "test": 4}
    assert sorted(np.concatenate(list(graph.splits.values()))) == [n for n in NUMBERS if n % 3 < 2]
    assert "--split 0.6,0.2,0.2" in graph.reading.lines[-1]
    assert np.array_equal(tables(nodes).splits["test"], graph.splits["test"])


def test_the_split_flag_replaces_a_given_split(tables):
    reading = tables(csv(age=[1]), split=[0.5, 0.1, 0.2]).reading
    assert (reading.splits, reading.unused) == ({"train": 15, "valid": 3, "test": 6}, ["split"])


def test_regression_keeps_the_units(tables):
    graph = tables(csv(age=[1], a=[-1.5, 1e9 + 0.25, ""], b=[3], split=None), task="regress", label="a,b")
    np.testing.assert_array_equal(graph.labels[:3], [[-1.5, 3], [1e9 + 0.25, 3], [np.nan, np.nan]])
    assert (graph.classes, graph.reading.target_names, graph.reading.multilabel) == (2, ["a", "b"], False)


def test_gaps_and_categories_are_read_again_as_in_training(tables):
    trained = tables(
        csv(age=[10, "", 30], town=["b", "007", ""], vector=['"[1, 2]"', "", '"[3, 6]"']), scale="off"
    )
    assert trained.feature_rows()[:3].tolist() == [[10, 0, 1, 1, 2], [20, 1, 0, 2, 4], [30, 0, 0, 3, 6]]
    assert "Missing numbers take their column's mean: 30 in age, vector." in trained.reading.text
    newer = "id,vector,extra,town,age\n0,,1,007,\n1,,1,8,90\n2,,1,007,90\n"
    graph = tables(newer, for_prediction=trained.reading.encoding, split=[0.5, 0.2, 0.2])
    assert graph.feature_rows()[:2].tolist() == [[20, 1, 0, 2, 4], [90, 0, 0, 2, 4]]
    assert (graph.classes, graph.labels.tolist(), len(graph.splits["train"])) == (0, [-1] * 3, 0)
    with pytest.raises(InputError, match="no column age, which the model was trained on"):
        tables(newer.replace("age", "years"), for_prediction=trained.reading.encoding)


def test_prediction_without_an_encoding_needs_no_label(tables):
    graph = tables(csv(feat=PAIR, label=[0.5, "?"], split=["new"]), for_prediction=Encoding())
    assert (graph.feature_rows()[0].tolist(), graph.classes) == ([1, 2], 0)


def test_a_matrix_follows_the_tables_rows(tables, tmp_path):
    matrix = str(tmp_path / "rows.npy")
    np.save(matrix, NUMBERS[:, None].astype(np.float16))
    graph = tables(csv(id=NUMBERS[::-1], age=[7]), features=[matrix, "age"], scale="off")
    assert graph.feature_rows()[0].tolist() == [7, ROWS - 1]
    alone = read_data(edges=tmp_path / "edges.csv", features=[matrix], task="link")
    assert (alone.nodes, alone.feature_rows().dtype) == (ROWS, np.float16)
    with pytest.raises(InputError, match=r"Give 1 \.npy files"):
        tables(csv(age=[7]), for_prediction=graph.reading.encoding)
    np.save(matrix, np.ones((5, 2)))
    with pytest.raises(InputError, match="has 5 rows"):
        tables(csv(), features=[matrix])


def test_a_legacy_code_page_matters_only_where_it_is_used(tables):
    nodes = "# Größe\n" + csv(age=[1, 2], prénom=[f"Zoë {n}" for n in NUMBERS], town=["Köln", "Ulm"])
    edges = "src,dst,note\n0,1,café\n# é\n1,2,\n".encode("cp1252")
    graph = tables(nodes.encode("cp1252"), edges, ignore=["town"])
    assert (sources(graph), graph.edges) == (["age"], 4)
    with pytest.raises(InputError, match="line 3: this is not UTF-8 text, in town"):
        tables(nodes.encode("cp1252"))


@pytest.mark.parametrize("ids", [{"paper": NUMBERS[::-1]}, {"userId": NUMBERS[::-1]}, {"": NUMBERS[::-1]}])
def test_a_first_column_of_ids_is_no_feature(tables, ids):
    rest = csv(id=None, age=NUMBERS / 2).splitlines()
    ((name, cells),) = ids.items()
    graph = tables(
        "\n".join(f"{cell},{row}" for cell, row in zip([name, *cells], rest, strict=True)), scale="off"
    )
    assert graph.feature_rows()[0].tolist() == [(ROWS - 1) / 2]


REFUSED = {
    "two columns that could be the label: class and y. Choose with --label class": (
        csv(label=None, feat=PAIR, y=[0, 1], **{"class": [1, 0]}),
        {},
    ),
    "y may be a coordinate": (csv(label=None, feat=PAIR, x=[1], y=[0, 1]), {}),
    "Label holds names, not classes": (csv(label=None, Label=[f"n{n}" for n in NUMBERS], age=[1]), {}),
    "either could be the features. Choose with --features": (csv(feature=[1], feat_0=[1], feat_1=[2]), {}),
    "line 9: age is 'ten'": (csv(age=[*range(7), "ten"]), {}),
    "line 2: age is '0,5', where a comma could be": (csv(age=['"0,5"', '"1,5"']), {}),
    "label is 'unknown', which means none": (csv(age=[1], label=["a", "b", "unknown"]), {}),
    "label is -1, which means none": (csv(age=[1], label=[-1, 0, 1]), {}),
    "use --task regress": (csv(age=[1], label=NUMBERS * 1000), {}),
    "line 3: label is 'b', where a number is due": (csv(age=[1], label=[1, "b"]), {"task": "regress"}),
    "line 3: split is 'tset'": (csv(age=[1], split=["train", "tset"]), {}),
    "split holds numbers other than": (csv(age=[1], split=[0, 1]), {}),
    "line 31: Total is a row of totals": (csv(id=[*range(ROWS - 1), "Total"], age=[1]), {}),
    "line 3: age is '1,000.5', which may have marks": (csv(age=[999, '"1,000.5"']), {}),
    "line 2: age is '1.000,5', which may have marks": (csv(age=['"1.000,5"']), {}),
    "line 2: age is '1 000,5', which may have marks": (csv(age=['"1 000,5"']), {}),
    "no training nodes": (csv(age=[1], split=None, test_mask=[0, 1]), {}),
    "--ignore agee matches nothing": (csv(age=[1]), {"ignore": ["agee"]}),
    "--features label matches no column": (csv(age=[1]), {"features": ["label"]}),
    "--label kind matches no column": (csv(age=[1]), {"label": "kind"}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_unclear_is_refused(tables, message):
    nodes, flags = REFUSED[message]
    with pytest.raises(InputError, match=re.escape(message)):
        tables(nodes, **flags)
