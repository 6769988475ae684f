"""The baselines of link tasks against NetworkX and plain loops, on generated graphs."""

from collections import Counter, defaultdict

import networkx as nx
import numpy as np
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

from dgtp_launch.baselines import neighbours, samples
from dgtp_launch.baselines.base import Allowance
from tests.baselines.made import compared, setup_of, stored_edges, with_metric
from tests.running import write_graph
from tests.shop import write_shop


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    path = write_graph(folder / "g.npz", 200, 50, 50, 50)
    return setup_of(folder, dataset=str(path), task="link").objective


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    (write_shop(folder / "shop") / "meta.yaml").write_text(
        "edge_data:\n"
        "- {file_name: buys.csv, etype: [person, buys, item], src_id_field: who, dst_id_field: what}"
    )
    return setup_of(folder, dataset=str(folder / "shop"), task="link", target="buys").objective


def training_graph(objective):
    graph = nx.empty_graph(objective.partition.nodes)
    graph.add_edges_from(objective.array("train_edges")[:, :2].tolist())
    return graph


def pair_score(metric, positives, negatives):
    if metric in ("auc", "ap"):
        measure = roc_auc_score if metric == "auc" else average_precision_score
        return measure([1] * len(positives) + [0] * len(negatives), positives + negatives)
    if metric == "mrr":
        return np.mean([1 / (1 + sum((n > p) + (n == p) / 2 for n in negatives)) for p in positives])
    return np.mean([p > sorted(negatives)[-20] for p in positives])


@pytest.mark.parametrize("metric", ["auc", "ap", "mrr", "hits@20"])
@pytest.mark.parametrize("is_mapped", [False, True])
def test_degrees_and_common_neighbours_are_networkxs_on_the_training_edges(
    plain, metric, is_mapped, monkeypatch
):
    if is_mapped:  # too large to load whole, while the judged nodes' edges fit
        monkeypatch.setattr(neighbours, "_BYTES_PER_EDGE", 200_000)
    graph, scores = training_graph(plain), compared(with_metric(plain, metric)).scores
    pairs = [plain.array(name).tolist() for name in ("test_edges", "test_negatives")]

    products = ([(graph.degree[a] + 1) * (graph.degree[b] + 1) for a, b in each] for each in pairs)
    shared = ([len(list(nx.common_neighbors(graph, *pair))) for pair in each] for each in pairs)
    assert scores["product of degrees"] == pytest.approx(pair_score(metric, *products))
    assert scores["common neighbours"] == pytest.approx(pair_score(metric, *shared))


def test_between_two_types_paths_of_three_count(shop):
    paths = np.linalg.matrix_power(nx.to_numpy_array(training_graph(shop)), 3)
    counts = (paths[tuple(shop.array(name).T[:2])].tolist() for name in ("test_edges", "test_negatives"))
    found = compared(shop)
    assert found.scores["common neighbours"] == pytest.approx(pair_score("auc", *counts))
    assert found.scores["chance"] == 0.5 and "three edges" in found.notes[0]


def top_ten(objective, metric, scores):
    """`scores` is [nodes, nodes]."""
    old, wanted, found = defaultdict(set), defaultdict(set), []
    for split, sets in ("train", old), ("valid", old), ("test", wanted):
        for source, destination in objective.array(f"{split}_edges")[:, :2].tolist():
            sets[source].add(destination)
            if not objective.partition.types.has_names:
                sets[destination].add(source)
    types = objective.partition.types_of(np.arange(len(scores)))
    for node, partners in wanted.items():
        alike = np.flatnonzero(types == types[min(partners)]).tolist()
        listed = sorted(set(alike) - old[node] - {node}, key=lambda other: (-scores[node, other], other))[:10]
        hits, gains = np.isin(listed, list(partners)), 1 / np.log2(2 + np.arange(10))
        found.append(
            hits.sum() / len(partners) if metric == "recall" else hits @ gains / gains[: len(partners)].sum()
        )
    return np.mean(found)


@pytest.mark.parametrize("metric", ["recall", "ndcg"])
@pytest.mark.parametrize(("name", "length"), [("plain", 2), ("shop", 3)])
def test_the_top_ten_of_popularity_and_of_paths(request, name, length, metric):
    objective = with_metric(request.getfixturevalue(name), f"{metric}@10")
    matrix, scores = nx.to_numpy_array(training_graph(objective)), compared(objective).scores

    popular = np.broadcast_to(matrix.sum(0), matrix.shape)
    assert scores["popularity"] == pytest.approx(top_ten(objective, metric, popular))
    paths = np.linalg.matrix_power(matrix, length)
    assert scores["common neighbours"] == pytest.approx(top_ten(objective, metric, paths))


def test_filtered_ranks_over_several_relations(tmp_path):
    random = np.random.default_rng(0)
    rows = {(f"n{a}", f"r{r}", f"n{b * b // 60}") for a, r, b in random.integers((60, 3, 60), size=(900, 3))}
    (table := tmp_path / "triples.csv").write_text(
        "\n".join(map(",".join, [("head", "relation", "tail"), *sorted(rows)]))
    )
    objective = setup_of(tmp_path, edges=table, relation="relation", task="link").objective
    assert objective.ranks_among_all
    links = {split: objective.array(f"{split}_edges").tolist() for split in ("train", "valid", "test")}
    known = {tuple(link) for each in links.values() for link in each}
    counts = Counter((relation, end, ends[end]) for *ends, relation in links["train"] for end in (0, 1))
    graph = nx.empty_graph(objective.partition.nodes)
    graph.add_edges_from((a, b) for a, b in stored_edges(objective).tolist() if a != b)

    def mrr(score):
        ranks = []
        for link in links["test"]:
            for end in (0, 1):
                others = [(*link[:end], node, *link[end + 1 :]) for node in graph]
                gaps = np.array(
                    [score(other, end) - score(link, end) for other in others if other not in known]
                )
                ranks.append(1 + np.sum(gaps > 0) + np.sum(gaps == 0) / 2)
        return np.mean(1 / np.array(ranks))

    scores = compared(objective).scores
    assert scores["popularity"] == pytest.approx(mrr(lambda link, end: counts[link[2], end, link[end]]))
    assert scores["common neighbours"] == pytest.approx(
        mrr(lambda link, _: len({*graph[link[0]]} & {*graph[link[1]]}))
    )


@pytest.mark.parametrize("metric", ["auc", "hits@20", "recall@10"])
def test_a_samples_subjects_are_those_at_its_positions(shop, metric):
    objective = with_metric(shop, metric)
    sample = samples.of_links(objective, "test", samples.at_random(0.3))
    np.testing.assert_array_equal(sample.subjects, objective.subjects("test", sample.positions))
    assert len(sample.positions) == sample.objective.count("test") < objective.count("test")
    kept, every = (len(each.array("test_negatives")) for each in (sample.objective, objective))
    assert (kept == every) == (metric != "auc")


def test_given_wrong_destinations_stay_with_their_edge_and_are_ranked_by_popularity(plain):
    edges, degrees = plain.array("test_edges"), training_graph(plain).degree
    rivals = np.random.default_rng(0).integers(200, size=(len(edges), 7))
    data = plain.data.model_copy(update={"arrays": [*plain.data.arrays, "test_rivals"]})
    objective = with_metric(plain, "mrr", lambda name: rivals if name == "test_rivals" else plain.array(name))
    objective.data = data

    sample = samples.of_links(objective, "test", samples.at_random(0.3))
    np.testing.assert_array_equal(sample.subjects, objective.subjects("test", sample.positions))
    each = [
        pair_score("mrr", [degrees[b]], [degrees[c] for c in row])
        for (_, b), row in zip(edges, rivals, strict=True)
    ]
    assert compared(objective).scores["popularity"] == pytest.approx(np.mean(each))


def test_random_scores_warn_and_perfect_ones_do_not(plain):
    count, edges = plain.count("test"), len(plain.array("test_edges"))
    guessed = compared(plain, np.random.default_rng(1).random(count))
    perfect = compared(plain, 1.0 * (np.arange(count) < edges))
    assert guessed.learned is False and "no better than the chance baseline" in guessed.warnings[0]
    assert (perfect.learned, perfect.warnings) == (True, [])


def test_one_that_does_not_fit_is_left_out_with_the_reason(plain):
    found = compared(plain, allowance=Allowance(100, 10_000))
    assert list(found.scores) == ["chance", "product of degrees"]
    assert "Common neighbours: left out, since it needs" in found.notes[0] and "--memory" in found.notes[0]
