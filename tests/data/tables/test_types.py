"""Folders whose meta.yaml gives node types and relations."""

import json
import re
import shutil

import pytest
from typer.testing import CliRunner

from dgtp_launch.cli.commands import app
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import read_data
from tests.data.tables.views import data_of, edges_of, nodes_of, splits_of
from tests.running import REPOSITORY

MOVIES = "- {file_name: movies.csv, ntype: movie}\n"
USERS = "- {file_name: users.csv, ntype: user}\n"


def meta(etype="[user, rates, movie]", nodes=MOVIES, more=""):
    listed = f"node_data:\n{nodes}" if nodes else ""
    return f"{listed}edge_data:\n- file_name: ratings.csv\n  etype: {etype}\n{more}"


FILMS = {
    "meta.yaml": meta(),
    "movies.csv": "movieId,year,genres\n5,1990,War|Drama\n1,2000,Drama\n2,2010,Comedy\n",
    "ratings.csv": "userId,movieId,rating\n1,5,4.5\n2,1,3\n1,1,2\n",
}
RATED = ["1 rates 1", "1 rates 5", "2 rates 1"]
LABELLED = FILMS | {
    "meta.yaml": meta(nodes=MOVIES + USERS),
    "users.csv": "id,year,height,label,split\n2,1970,1.5,b,test\n1,1980,2,a,train\n3,1960,1,b,train\n",
}


def test_each_type_has_its_own_ids_and_features(folder):
    graph = folder(FILMS, scale="off")
    movies = {"1": [2000, 0, 1, 0], "2": [2010, 1, 0, 0], "5": [1990, 0, 1, 1]}
    assert nodes_of(graph) == {"movie": movies, "user": {"1": [], "2": []}}
    assert (graph.types.triple(0), edges_of(graph)) == (("user", "rates", "movie"), RATED)
    assert (graph.indptr.tolist(), graph.indices.tolist()) == ([0, 2, 2, 3, 3, 3], [3, 4, 3])


def test_reverses_are_added_with_the_edges_data(folder):
    graph = folder(FILMS, directed=False, edge_data=True)
    given = {"1 rates 5": [4.5], "2 rates 1": [3], "1 rates 1": [2]}
    assert data_of(graph) == given | {"5 rev_rates 1": [4.5], "1 rev_rates 2": [3], "1 rev_rates 1": [2]}


@pytest.mark.parametrize(
    "ratings",
    [
        "movieId,userId\n5,1\n1,2\n1,1\n",
        "movie,user\n5,1\n1,2\n1,1\n",
        "what,user_id\n5,1\n1,2\n1,1\n",
        "dst_id,src_id\n5,1\n1,2\n1,1\n",
        "who,what\n1,5\n2,1\n1,1\n",
        "1\t5\t4\n2\t1\t3\n1\t1\t2\n",
        "userId,movieId,type\n1,5,a\n2,1,b\n1,1,a\n",
        {"movieId": [5, 1, 1], "userId": [1.0, 2.0, 1.0]},
    ],
    ids=str,
)
def test_the_ends_are_found_by_their_types_or_their_places(folder, ratings):
    assert edges_of(folder(FILMS | {"ratings.csv": ratings})) == RATED


@pytest.mark.parametrize("etype", ["user, rates, movie", "('user', 'rates', 'movie')"])
def test_an_etype_needs_no_brackets(folder, etype):
    assert folder(FILMS | {"meta.yaml": meta(etype)}).types.triple(0) == ("user", "rates", "movie")


def test_a_type_without_a_table_gathers_its_ids_from_all_files(folder):
    more = "- {file_name: friends.csv, etype: [user, knows, user], src_id_field: b, dst_id_field: a}\n"
    graph = folder(FILMS | {"meta.yaml": meta(nodes="", more=more), "friends.csv": "a,b\n1,3\n"})
    assert {name: list(own) for name, own in nodes_of(graph).items()} == {
        "user": ["1", "2", "3"],
        "movie": ["1", "5"],
    }
    assert edges_of(graph) == [*RATED, "3 knows 1"]


def test_files_of_one_relation_are_joined(folder):
    more = "- {file_name: later.csv, etype: [user, rates, movie]}\n"
    files = FILMS | {"meta.yaml": meta(more=more), "later.csv": "rating,movie,user\n1,2,9\n5,5,1\n"}
    graph = folder(files, edge_data=True)
    assert data_of(graph) == {"1 rates 5": [4.5], "2 rates 1": [3], "1 rates 1": [2], "9 rates 2": [1]}


def test_a_relation_has_its_own_split_and_negatives(folder):
    ratings = "user,movie,split,label\n1,5,train,1\n2,1,test,1\n2,2,test,0\n1,1,valid,1\n"
    graph = folder(FILMS | {"ratings.csv": ratings}, directed=False)
    expected = {"train": ["1 rates 5"], "valid": ["1 rates 1"], "test": ["2 rates 1"]}
    assert splits_of(graph, graph.links) == expected
    assert splits_of(graph, graph.negatives) == {"test": ["2 rates 2"]}
    assert "2 rates 2" not in edges_of(graph)


@pytest.mark.parametrize("etype", ["[movie, follows, movie]", "follows", "[comes after]"])
def test_one_type_with_one_relation_is_homogeneous(folder, etype):
    graph = folder(FILMS | {"meta.yaml": meta(etype), "ratings.csv": "5,1\n"})
    assert (graph.types.has_names, edges_of(graph)) == (False, ["5 - 1"])


@pytest.mark.parametrize(
    ("flags", "widths"),
    [
        ({}, [4, 2]),
        ({"features": ["year"]}, [1, 1]),
        ({"features": ["genres"]}, [3, 0]),
        ({"features": ["user.year", "movie:gen*"]}, [3, 1]),
        ({"ignore": ["year", "rates.rating"]}, [3, 1]),
        ({"ignore": ["user.year"]}, [4, 1]),
    ],
    ids=str,
)
def test_columns_are_chosen_for_all_types_or_for_one(folder, flags, widths):
    assert folder(LABELLED, task="classify", directed=False, **flags).types.feature_widths == widths


def test_the_target_is_the_type_with_labels(folder):
    graph = folder(LABELLED, task="classify", directed=False)
    assert (graph.types.target_type, graph.labels.tolist()) == (1, [-1, -1, -1, 0, 1, 1])
    assert (graph.splits["train"].tolist(), graph.splits["test"].tolist()) == ([3, 5], [4])


@pytest.mark.parametrize("flags", [{"label": "movie.year"}, {"label": "year", "target": "movie"}], ids=str)
def test_a_label_is_no_feature_of_its_own_type(folder, flags):
    graph = folder(LABELLED, task="regress", split=[1, 0, 0], **flags)
    assert (graph.labels[:3].ravel().tolist(), graph.types.feature_widths[0]) == ([2000, 2010, 1990], 3)


@pytest.mark.parametrize(
    ("files", "flags", "problem"),
    [
        ({"meta.yaml": meta("[user rates movie]")}, {}, "needs an etype of three words"),
        ({"meta.yaml": meta("[user, movie]", nodes="")}, {}, "needs an etype of three words"),
        ({"meta.yaml": meta("[user, rates, film]")}, {}, "no etype mentions the ntype movie"),
        ({"meta.yaml": meta("[movies, rates, movie]")}, {}, "the node types movies and movie"),
        ({"meta.yaml": meta(nodes="- file_name: movies.csv\n")}, {}, "movies.csv has no ntype"),
        ({"meta.yaml": meta(nodes=MOVIES * 2)}, {}, "several files for the node type movie"),
        ({"meta.yaml": meta(more="  src_id_field: uid\n")}, {}, "no column uid for the src_id_field"),
        ({"ratings.csv": "user,movie\n1,5\n1,3\n"}, {}, "line 3: node '3' is not in movies.csv"),
        ({"ratings.csv": "user,movie\n1,5\n,1\n"}, {}, "line 3: user is empty"),
        ({}, {"features": ["user.year"]}, "--features user.year matches nothing"),
        ({}, {"ignore": ["movie.rating"]}, "--ignore movie.rating matches nothing"),
        ({}, {"target": "likes"}, "names no relation.*user,rates,movie"),
        ({}, {"relation": "kind"}, "--relation kind is in no table"),
        ({}, {"self_loops": True}, "--self-loops is for graphs of one node type"),
        ({}, {"task": "classify"}, "No node type has labels"),
        ({}, {"task": "classify", "target": "user"}, "user has no table, and so no labels"),
        (LABELLED, {"task": "regress", "label": "year"}, "Several node types have labels"),
        (LABELLED, {"task": "classify"}, "no edge leads to the node type user"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(folder, files, flags, problem):
    with pytest.raises(InputError, match=problem):
        folder(FILMS | files, **flags)


def inspected(folder, *flags):
    arguments = ["inspect", "--dataset", str(folder), "--data-dir", str(folder / "data"), *flags]
    return CliRunner().invoke(app, arguments).stdout


def test_inspect_lists_every_type(tmp_path, save):
    for name, content in LABELLED.items():
        save(name, content)

    printed = [line.split() for line in inspected(tmp_path).splitlines()]
    assert ["movie", "3", "4"] in printed
    assert ["movie", "rev_rates", "user", "3", "added", "to", "rates"] in printed

    reading = json.loads(inspected(tmp_path, "--json"))
    assert reading["node_types"]["user"] == {"nodes": 3, "feature_width": 2}
    assert reading["relations"]["user,rates,movie"]["reverse"] == "movie,rev_rates,user"


def test_movielens_as_the_manual_has_it(tmp_path, graphs, save):
    for name in ("movies.csv", "ratings.csv"):
        shutil.copyfile(graphs / "movielens-small" / name, tmp_path / name)
    blocks = re.findall(r"```\w+\n(.*?)```", (REPOSITORY / "docs/heterogeneous.md").read_text(), re.DOTALL)
    save("meta.yaml", blocks[0])
    assert inspected(tmp_path, "--task", "link").endswith(blocks[2])
    graph = read_data(tmp_path, task="link", text="off")
    sizes = [(each.name, each.nodes, each.feature_width) for each in graph.types.node_types]
    assert (sizes, graph.edges) == ([("movie", 9742, 20), ("user", 610, 0)], 2 * 100_836)
    assert (sum(nodes_of(graph)["movie"]["1"]), graph.reading.unused) == (5, ["title", "rating", "timestamp"])
