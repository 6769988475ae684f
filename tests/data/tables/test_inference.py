"""What the values show: corrections, warnings, refusals, and the files that must be left alone."""

import re

import numpy as np
import pandas as pd
import pytest

from dgtp_launch.data.prepare import check_dataset
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import graph_content, read_data
from tests.data.tables.sample import EDGES, NODES, PAIRS, assert_is_the_sample, csv
from tests.data.tables.views import edges_of

RANDOM = np.random.default_rng(1)
COUNT = len(EDGES)
A, B = EDGES.source, EDGES.target
KEYS = 7000 + np.arange(COUNT)


@pytest.fixture
def with_nodes(tables):
    return lambda flags=None, **columns: tables(csv(NODES.assign(**columns)), csv(EDGES), **flags or {})


@pytest.fixture
def alone(save):
    def read(content, header=True, **flags):
        text = content if isinstance(content, str) else csv(pd.DataFrame(content), header=header)
        return read_data(edges=save("list.txt", text), task="link", **flags)

    return read


def warned(graph):
    (warning,) = graph.reading.warnings
    return warning


@pytest.mark.parametrize(
    "column",
    [
        {"shop_id": RANDOM.permutation(4000)[:40]},
        {"ref": RANDOM.integers(10**14, 10**15, 40)},
        {"seq": RANDOM.permutation(40) + 500},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_key_is_no_feature_unless_it_is_asked_for(with_nodes, column):
    graph, (name,) = with_nodes(**column), column
    assert_is_the_sample(graph)
    assert f"Key: {name} has another whole number" in " ".join(graph.reading.lines)
    assert with_nodes({"features": [name]}, **column).reading.feature_width == 1
    assert with_nodes({"as_format_2": True}, **column).reading.feature_width == 5


@pytest.mark.parametrize(
    "column",
    [
        {"income": RANDOM.lognormal(10, 1, 40).astype(int)},
        {"salary": RANDOM.permutation(np.arange(30_000, 60_000))[:40]},
        {"people": RANDOM.lognormal(15, 2, 40).astype(int)},
        {"created_at": 1_700_000_000 + RANDOM.permutation(10**7)[:40]},
        {"age": RANDOM.integers(18, 80, 40)},
        {"hint": np.where(RANDOM.random(40) < 0.8, NODES.label == "goes", RANDOM.random(40) < 0.5)},
        {"size": np.where(RANDOM.random(40) < 0.2, "NA", RANDOM.random(40).round(2))},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_measurement_is_a_feature_without_a_word(with_nodes, column):
    reading = with_nodes(**column).reading
    assert (reading.feature_width, reading.warnings) == (5, [])


DOUBTS = {
    "phone has another whole number.*--ignore phone": {"phone": RANDOM.integers(2 * 10**9, 9 * 10**9, 40)},
    "outcome tells label.*--ignore outcome": {"outcome": NODES.label.map({"goes": "G", "stays": "S"})},
    "code tells label": {"code": (NODES.label == "goes") * 10 + np.arange(40) % 2},
    "join_date seems to hold dates": {"join_date": RANDOM.integers(44_000, 44_020, 40)},
    "seen seems to hold dates": {"seen": RANDOM.choice(["2024-01-02", "03/04/2024", "45010"], 40)},
    r"'Goes' \(1\) and 'goes'|'goes' \(\d+\) and 'Goes' \(1\)": {
        "label": NODES.label.mask(NODES.id == 9, "Goes")
    },
    "NA in label is taken to mean no label, for 10 nodes.*--missing": {
        "label": ["EU", "NA", "AS", "EU"] * 10
    },
    r"'goes\.' \(1\)": {"label": NODES.label.mask(NODES.id == 9, "goes.")},
    "in town, the categories .*'YORK'": {"town": NODES.town.mask(NODES.id == 9, "YORK")},
    "unknown in label": {"label": ["1", "2", "unknown", "1"] * 10},
}


@pytest.mark.parametrize("warning", DOUBTS)
def test_doubts_about_nodes_are_spoken(with_nodes, warning):
    assert re.search(warning, warned(with_nodes(**DOUBTS[warning])))


def test_a_regressions_target_in_other_units_is_noticed(with_nodes):
    assert "inches tells height" in warned(
        with_nodes({"task": "regress", "label": "height"}, inches=NODES.height / 2.54)
    )


def test_missing_replaces_the_usual_spellings(with_nodes):
    labels = ["EU", "NA", "AS", "?"] * 10
    graph = with_nodes({"missing": ["?", "-999", "Ely"]}, label=labels, height=[1, -999, 3, 2, 2] * 8)
    assert (graph.reading.class_labels, graph.reading.warnings) == (["AS", "EU", "NA"], [])
    assert (graph.feature_rows()[:3, 0].tolist(), graph.reading.feature_width) == ([1, 2, 3], 3)
    assert with_nodes({"missing": []}, label=labels).classes == 4
    with pytest.raises(InputError, match=r"line 3: height is 'NA'.*--missing"):
        with_nodes({"missing": ["?"]}, height=["1", "NA", "3", "2"] * 10)


def test_leading_zeros_tell_classes_apart(with_nodes):
    assert with_nodes(label=["010", "10", "020", "10"] * 10).reading.class_labels == ["010", "020", "10"]
    assert with_nodes(label=["010", "020"] * 20).reading.class_labels == [10, 20]


@pytest.mark.parametrize("form", ["{};{}", "{}|{}", "{}, {}", "['{}', '{}']"])
def test_lists_of_classes_are_a_multi_label_target(with_nodes, form):
    graph = with_nodes(label=["a", form.format("a", "b"), form.format("b", "c"), "c"] * 10)
    assert (graph.labels[:3].tolist(), graph.reading.target_names) == (
        [[1, 0, 0], [1, 1, 0], [0, 1, 1]],
        list("abc"),
    )
    assert "multi-label" in warned(graph)
    assert with_nodes(label=["Leeds, UK", "Ulm"] * 20).reading.class_labels == ["Leeds, UK", "Ulm"]


def test_parquets_lists_of_text_are_classes_too(tables):
    graph = tables(dict(NODES) | {"label": [["a"], ["a", "b"], ["b", "c"], ["c"]] * 10}, csv(EDGES))
    assert graph.labels[:3].tolist() == [[1, 0, 0], [1, 1, 0], [0, 1, 1]]


def test_the_id_is_the_column_that_the_edges_name(tables):
    nodes = csv(NODES.assign(id=9000 + 13 * NODES.id, serial=NODES.id))
    assert_is_the_sample(tables(nodes, csv(EDGES)))
    assert_is_the_sample(tables(nodes, csv(EDGES), id="serial"))
    with pytest.raises(InputError, match=r"is not in nodes.csv"):
        tables(nodes, csv(EDGES), id="id")
    with pytest.raises(InputError, match="--id cereal matches nothing"):
        tables(nodes, csv(EDGES), id="cereal")


def test_a_node_table_without_a_header_has_the_id_first_and_the_label_last(tables):
    graph = tables(csv(NODES, header=False, sep="\t"), csv(EDGES))
    assert_is_the_sample(graph, warnings=1)
    assert_is_the_sample(tables(csv(NODES, header=False), csv(EDGES), label="column 4"))


def test_rows_that_lack_their_last_cells(tables):
    graph = tables("id,label,a,b\n0,x,1,2\n1,y,3\n2,x,5,6\n3,y\n")
    assert graph.feature_rows().tolist() == [[1, 2], [3, 4], [5, 6], [3, 4]]
    assert "line 3: this row has 3 cells" in warned(graph)
    with pytest.raises(InputError, match="line 42: this row has 1 cells"):
        tables(csv(NODES) + "END\n")


def test_the_only_other_table_of_a_folder_has_the_labels(folder):
    files = {"web_edges.csv": csv(EDGES), "web_pages.csv": csv(NODES), "about.txt": "Some pages."}
    assert_is_the_sample(folder(files, task="classify", directed=False))
    with pytest.raises(InputError, match=r"web_pages\.csv as --nodes"):
        folder({"more.csv": "a,b\n"}, task="classify")
    with pytest.raises(InputError, match=r"no \.npy file"):
        check_dataset(DataOptions(edges="web_edges.csv", label="y.npy"))


ENDS = {
    "a transaction's id": {"txn": KEYS, "payer": A, "payee": B, "sum": RANDOM.random(COUNT)},
    "a counter among the ids": {"no": np.arange(COUNT), "caller": A, "callee": B},
    "a hash": {"hash": [f"0x{n * 7919:x}f" for n in KEYS], "payer": A, "payee": B},
    "a date": {"day": [f"2024-01-{n % 28 + 1:02}" for n in KEYS], "payer": A, "payee": B},
    "a key between them": {"payer": A, "receipt": KEYS, "payee": B},
    "Gremlin": {"~id": KEYS, "~from": A, "~to": B, "~label": "road"},
}


@pytest.mark.parametrize("case", ENDS)
def test_the_ends_are_found_by_their_values(alone, tables, case):
    graph = alone(ENDS[case])
    assert graph_content(graph)["edges"] == PAIRS
    assert ["Add --time day" in each for each in graph.reading.warnings] == [True] * (case == "a date")
    assert_is_the_sample(tables(csv(NODES), csv(pd.DataFrame(ENDS[case]))))


def test_numbered_triples_and_a_header_with_one_name_twice(alone):
    rows = {
        "n": np.arange(COUNT),
        "h": "e" + A.astype(str),
        "r": ["r0", "r1"] * (COUNT // 2) + ["r0"] * (COUNT % 2),
        "t": "e" + B.astype(str),
    }
    assert edges_of(alone(rows, header=False, directed=True)) == sorted(
        map(" ".join, zip(rows["h"], rows["r"], rows["t"], strict=True))
    )
    assert graph_content(alone("node\tnode\n" + csv(EDGES, header=False, sep="\t")))["edges"] == PAIRS


def test_a_tree_keeps_its_first_column_though_that_never_repeats(alone):
    children = np.arange(1, 60)
    graph = alone({"child": children, "above": children // 2, "cost": RANDOM.integers(1, 6, 59)})
    assert (graph.nodes, graph.edges, graph.reading.warnings) == (60, 118, [])


def test_unclear_ends_are_asked_for(alone):
    orders = {"order_id": KEYS, "buyer_id": "c" + A.astype(str), "thing_id": "p" + B.astype(str)}
    with pytest.raises(
        InputError, match=r"order_id differs in every row, so it is not an edge's end. Choose"
    ):
        alone(orders)
    assert alone(orders, source="buyer_id", destination="3").edges == 2 * COUNT
    assert "step differs in every row" in warned(alone({"step": np.arange(1, 41), "a": A[:40], "b": B[:40]}))
    assert "a and b share more of their values" in warned(alone({"shop": 900 + A % 9, "a": A, "b": B}))
    graph = alone({"shop": 900 + A % 9, "a": A, "b": B}, ignore=["shop"])
    assert (graph_content(graph)["edges"], graph.reading.warnings) == (PAIRS, [])
    with pytest.raises(InputError, match="--source payr matches nothing"):
        alone(orders, source="payr")
    with pytest.raises(InputError, match="is two of the source, the destination"):
        alone(orders, source="buyer_id", destination="buyer_id")


@pytest.mark.parametrize("first", [f"40 {COUNT}", f"{COUNT}", f"40 40 {COUNT}", f"{COUNT} 40"])
def test_a_line_of_counts_is_no_edge(alone, first):
    graph = alone(f"{first}\n" + csv(EDGES, header=False, sep=" "))
    assert (graph_content(graph)["edges"], graph.reading.warnings) == (PAIRS, [])


@pytest.mark.parametrize("name", ["{}00".format, "n{}".format], ids=["sparse", "text"])
def test_counts_above_other_ids(alone, name):
    assert alone(f"40 {COUNT}\n" + csv(EDGES.map(name), header=False, sep=" ")).nodes == 40


def test_a_paths_last_edge_is_not_taken_for_counts(alone):
    graph = alone("".join(f"{node} {node - 1}\n" for node in range(10, 0, -1)))
    assert (graph.edges, "line 1, 10 9, is read as an edge" in warned(graph)) == (20, True)


def test_counts_that_do_not_fit_are_not_passed_over(alone):
    assert "line 1, 40 999, is read as an edge" in warned(
        alone("40 999\n" + csv(EDGES, header=False, sep=" "))
    )
    with pytest.raises(InputError, match="seems to hold counts"):
        alone("999\n" + csv(EDGES, header=False, sep=" "))


@pytest.mark.parametrize(
    "edges",
    [
        {"a": [10**18 + 1, 10**18 + 2], "b": [1e18, 2e18]},
        {"a": np.float32([2**25, 3]), "b": [1, 2]},
        "a,b\n1.23457E+17,5\n1.23458E+17,5\n",
        "a,b\n1500000000000000000.0,5\n",
    ],
    ids=["doubles", "singles", "a spreadsheet's", "pandas'"],
)
def test_ids_that_a_float_has_rounded_are_refused(save, edges):
    with pytest.raises(InputError, match="kept as a float"):
        read_data(edges=save("edges", edges), task="link")


def test_two_id_spaces(alone):
    users, items = np.arange(300) % 50 + 1, RANDOM.permutation(300) % 30 + 1
    with pytest.raises(InputError, match=r"etype: \[pupil, has, school\]"):
        alone({"pupil_id": users, "school_id": items})
    for text in ("% bip unweighted\n", "user_id:token\titem_id:token\n"):
        with pytest.raises(InputError, match=r"seem to be two types of node.*etype: \[user, has, item\]"):
            alone(text + csv(pd.DataFrame({"a": users, "b": items}), header=False, sep="\t"))
    assert "one to 30 and one to 50" in warned(alone({"pupil": users, "school": items}))


def test_a_label_on_edges(alone):
    signs = np.where(np.arange(COUNT) % 2, 1, -1)
    graph = alone({"a": A, "b": B, "label": signs}, directed=True)
    assert (graph.edges, "--ignore label" in warned(graph)) == (COUNT // 2, True)
    assert alone({"a": A, "b": B, "label": signs}, directed=True, ignore=["label"]).edges == COUNT
    rare = {"a": A, "b": B, "label": (np.arange(COUNT) % 20 == 0).astype(float)}
    for columns in (rare, rare | {"ts": KEYS}):
        with pytest.raises(InputError, match=r"rare state.*--ignore label"):
            alone(columns)
