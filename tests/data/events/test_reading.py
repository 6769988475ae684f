"""Labelled edges, listed examples and keyed tables, from the files to the graph."""

import shutil

import numpy as np
import pytest

from dgtp_launch.data.content import content_digest
from dgtp_launch.data.schema_file import save_schema
from dgtp_launch.spec.data.types import TICKS
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import read_data
from tests.running import REPOSITORY

PAYMENTS = """payer,payee,step,amount,kind,fraud
a,b,1,10,card,no
a,b,2,20,cash,yes
b,c,2,30,card,no
c,a,3,40,cash,
a,b,4,9000,wire,no
c,b,5,60,card,yes
"""
SHOP = {
    "customers.csv": "customer_id,age\nann,30\nbob,40\n",
    "orders.csv": "order_id,customer_id,date,total\n1,ann,2024-01-01,5\n2,bob,2024-02-01,7\n"
    "3,,2024-03-01,1\n",
    "items.csv": "order_id,price\n1,2\n1,3\n2,7\n9,1\n",
    "churn.csv": "customer_id,date,label\nann,2024-01-15,0\nann,2024-02-15,1\nbob,2024-03-15,0\n",
}


@pytest.fixture
def payments(tmp_path):
    def read(text=PAYMENTS, **flags):
        (file := tmp_path / "payments.csv").write_text(text)
        usual = {"edge_label": "fraud", "time": "step", "split_times": ["4", "5"], "directed": True}
        return read_data(edges=file, **usual | flags)

    return read


@pytest.fixture
def shop(tmp_path):
    for name, text in SHOP.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def edges_into(graph, node):
    own = slice(*graph.indptr[node : node + 2])
    return graph.original_ids[graph.indices[own]].tolist(), (graph.times[own] // TICKS).tolist()


def test_repeated_edges_stay_apart_in_the_order_of_time(payments):
    graph = payments()
    assert edges_into(graph, 1) == (["a", "a", "a", "c"], [1, 2, 4, 5])
    rows = [graph.examples[f"{split}_rows"].tolist() for split in ("train", "valid", "test")]
    assert rows == [[0, 1, 2], [4], [5]]
    assert (graph.examples["train_labels"].tolist(), graph.reading.class_labels) == ([0, 1, 0], ["no", "yes"])


@pytest.mark.parametrize(
    "flags", [{}, {"time": None, "split_times": None, "ignore": ["step"]}, {"past_labels": True}]
)
def test_a_label_is_in_no_input_of_its_own_edge(payments, flags):
    graph = payments(**flags)
    flipped = payments(PAYMENTS.replace("yes", "?").replace("no\n", "yes\n").replace("?", "no"), **flags)
    assert not np.array_equal(graph.examples["train_labels"], flipped.examples["train_labels"])
    assert np.array_equal(graph.examples["train_columns"], flipped.examples["train_columns"])
    assert np.array_equal(graph.edge_data, flipped.edge_data) == ("past_labels" not in flags)


def test_an_unlabelled_edge_has_no_past_label(payments):
    graph = payments(past_labels=True)
    assert graph.edge_data[:, -2:].tolist() == [[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 0]]


def test_no_encoder_is_shaped_by_rows_after_training(payments):
    amount, kind = payments(scale="standard").reading.encoding.by_edges[""]
    assert (amount.scaling.shift, kind.categories) == ([20], ["card", "cash"])


def test_a_time_that_is_not_used_gets_a_warning(payments):
    text, timeless = PAYMENTS.replace("step", "timestamp"), {"time": None, "split_times": None}
    for task in ({}, {"task": "link", "edge_label": None}):
        assert "Add --time timestamp" in " ".join(payments(text, **timeless, **task).reading.warnings)
    assert not payments(text, **timeless, ignore=["timestamp"]).reading.warnings


def test_a_column_that_tells_the_label_gets_a_warning(payments):
    rows = "".join(f"n{i % 7},m{i % 5},{i},{i % 9 - 3},{int(i % 9 < 3)}\n" for i in range(300))
    graph = payments("source,target,step,rating,fraud\n" + rows, split_times=None)
    assert "rating tells fraud for nearly every edge" in " ".join(graph.reading.warnings)


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ({"time": "stepp"}, "--time stepp matches nothing"),
        ({"edge_label": "frod"}, "--edge-label frod matches nothing"),
        ({"time": None, "split_times": None, "past_labels": True}, "needs --edge-label and --time"),
        ({"time": None}, "is about times, and the data has none"),
        ({"time": "kind"}, "line 2: kind is 'card', which is no time"),
        ({"self_loops": True}, "edges that never happened"),
    ],
)
def test_a_mistake_names_its_fix(payments, flags, problem):
    with pytest.raises(InputError, match=problem):
        payments(**flags)


def test_links_under_time_are_split_by_it_and_stay_in_the_graph(payments):
    graph = payments(task="link", edge_label=None)
    assert graph.edges == 6
    assert [(graph.examples[f"{s}_times"] // TICKS).tolist() for s in ("train", "test")] == [
        [1, 2, 2, 3],
        [5],
    ]
    assert (graph.examples["test_rivals"] != graph.examples["test_edges"][:, 1:]).all()


def test_a_node_is_seen_only_after_its_time(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,year,feat,label\n0,2001,1,0\n1,2002,2,1\n2,2003,3,0\n")
    (tmp_path / "edges.csv").write_text("src,dst\n2,0\n1,0\n")
    graph = read_data(tmp_path, time="year", split=[0.4, 0.3, 0.3])
    assert edges_into(graph, 0) == ([1, 2], [2002, 2003])
    assert (graph.examples["test_ids"].tolist(), graph.examples["test_times"].tolist()) == (
        [2],
        [2003 * TICKS],
    )


def test_keys_are_proposed_followed_and_counted(shop):
    graph = read_data(shop, examples=shop / "churn.csv", split=[0.4, 0.3, 0.3])
    own = [graph.types.triple(n) for n, each in enumerate(graph.types.relations) if not each.is_added]
    assert own == [("items", "order_id", "orders"), ("orders", "customer_id", "customers")]
    assert graph.types.feature_widths == [1, 1, 1]
    text = " ".join(graph.reading.text)
    assert "customer_id is empty in 1 of the rows" in text
    assert "in 1 of the rows, order_id names no row of orders.csv" in text
    assert "1 rows of items get no time" in text
    assert [graph.examples[f"{split}_ids"].tolist() for split in ("train", "valid", "test")] == [
        [0],
        [0],
        [1],
    ]

    save_schema(graph.schema, shop / "saved.yaml", "classify", [])
    again = read_data(shop / "saved.yaml", examples=shop / "churn.csv", split=[0.4, 0.3, 0.3])
    assert again.types == graph.types
    assert np.array_equal(again.times, graph.times)


def test_a_key_is_found_by_its_values_and_a_count_is_not_one(tmp_path):
    (tmp_path / "people.csv").write_text("id,age\n" + "".join(f"{i},{20 + i % 9}\n" for i in range(40)))
    rows = "".join(f"t{i},{i % 40},{i % 4}\n" for i in range(120))
    (tmp_path / "trips.csv").write_text("ref,who,bags\n" + rows)
    tables = read_data(tmp_path, is_inspected=True).schema.node_data
    assert [each.foreign_keys for each in tables] == [{}, {"who": "people"}]


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("{customer_id: customers}", "{customer_id: customer}", "line 5.*Did you mean customers"),
        ("{customer_id: customers}", "{customerid_: customers}", "line 5.*no column customerid_"),
        ("{customer_id: customers}", "{total: customers}", "no value of total"),
        ("time_field: date", "time_field: customer_id", "customers, which has no time of its own"),
    ],
)
def test_a_wrong_key_is_refused_by_line(shop, old, new, problem):
    schema = (
        "node_data:\n- {file_name: customers.csv, node_id_field: customer_id}\n"
        "- file_name: orders.csv\n  time_field: date\n  foreign_keys: {customer_id: customers}\n"
    )
    (shop / "meta.yaml").write_text(schema.replace(old, new))
    with pytest.raises(InputError, match=problem):
        read_data(shop, examples=shop / "churn.csv")


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("who,date,label\nann,2024-01-01,1\n", "named as a table's key.*customer_id"),
        ("customer_id,label\nann,1\n", "does not say when"),
        ("customer_id,date,label\nann,7,1\nbob,8,0\n", "are dates, and those of churn.csv are plain"),
        ("customer_id,date,label\nann,2024-02-01,1\neve,2024-03-01,0\n", "line 3: node 'eve' is not in"),
    ],
)
def test_wrong_examples_are_refused(shop, text, problem):
    (shop / "churn.csv").write_text(text)
    with pytest.raises(InputError, match=problem):
        read_data(shop, examples=shop / "churn.csv")


def test_the_keys_of_formula_1_are_those_of_its_schema(graphs, tmp_path):
    folder = shutil.copytree(graphs / "f1", tmp_path / "f1")
    proposed = read_data(folder, is_inspected=True).schema.node_data
    shutil.copy(REPOSITORY / "examples/f1/meta.yaml", folder)
    declared = read_data(folder, is_inspected=True).schema.node_data
    facts = [
        {t.ntype: (t.node_id_field, t.foreign_keys, t.time_field) for t in each}
        for each in (proposed, declared)
    ]
    assert facts[0] == facts[1]
    assert len(declared) == 9


def test_a_changed_time_or_label_is_other_data(partition_here, tmp_path):
    def digest(text, parts=2):
        (file := tmp_path / "payments.csv").write_text(text)
        return content_digest(*partition_here(None, parts, edges=file, edge_label="fraud", time="step"))

    assert digest(PAYMENTS) == digest(PAYMENTS, 1)
    changed = [PAYMENTS, PAYMENTS.replace("c,a,3", "c,a,3.5"), PAYMENTS.replace("cash,yes", "cash,no")]
    assert len(set(map(digest, changed))) == 3
