from types import SimpleNamespace

import numpy as np
import pytest
import torch

from dgtp_launch.learning.models.base import RELATION_VECTORS, Model
from dgtp_launch.spec.control.orders import Infer
from dgtp_launch.spec.data.types import Relation
from dgtp_launch.spec.ranking import is_worth_approximating
from dgtp_launch.tasks.inference import nearest, new_links
from dgtp_launch.tasks.inference.nearest import InvertedLists
from dgtp_launch.tasks.inference.new_links import NewLinks
from tests.partitions import outline
from tests.tasks.predictors import on_each_predictor

NODES, WIDTH, TOP = 3000, 12, 5
PLAIN = outline([0, 1300, 1300, NODES])
TYPED = outline(
    [0, 300, 1300, 1800, NODES],
    [1, 1],
    [Relation(name="likes", destination=1), Relation(name="buys", destination=1)],
    (0, 1),
)


class Products(Model):
    def __init__(self, relation_vectors=None):
        self.module = SimpleNamespace(**{RELATION_VECTORS: relation_vectors})
        self._is_distmult = relation_vectors is not None

    def outputs(self, inputs):
        raise NotImplementedError


def predicted(partition, folder, outputs, edges, order, model=None, memory_bytes=1 << 30):
    """By node, with -1 and NaN for those that were not asked about. `edges` are [any, 3]."""
    replica = SimpleNamespace(model=model or Products(), device=SimpleNamespace(torch_device="cpu"))
    partners, scores = np.full((len(outputs), order.top), -1), np.full((len(outputs), order.top), np.nan)

    def work(context, peers):
        own = edges[(peers.own.start <= edges[:, 1]) & (edges[:, 1] < peers.own.stop)]
        own = own[own[:, 1].argsort()].astype(np.int32)
        indptr = own[:, 1].searchsorted([*peers.own, peers.own.stop])
        arrays = {"indptr": indptr, "indices": own[:, 0], "relations": own[:, 2]}
        context.array = lambda name: arrays[name.partition("/")[2]]
        context.leg.predictor_bytes = {context.task.name: memory_bytes}
        for found in NewLinks(context, replica, peers, outputs[peers.own], order).best():
            partners[found["positions"]], scores[found["positions"]] = found["partners"], found["scores"]

    on_each_predictor(partition, folder, work)
    return partners, scores


@pytest.fixture(scope="module")
def outputs():
    """Generated: loose groups, and lengths that differ."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(30, WIDTH))[random.integers(30, size=NODES)]
    return (random.normal(rows, 0.4) * random.lognormal(0, 0.2, (NODES, 1))).astype("f")


@pytest.fixture
def searches(monkeypatch):
    """How many queries each search of an index had."""
    counts, search = [], InvertedLists.search
    monkeypatch.setattr(
        InvertedLists,
        "search",
        lambda self, queries, k: counts.append(len(queries)) or search(self, queries, k),
    )
    return counts


def best_pairs(scores, counts):
    """Links that a ranking would put first, if it forgot that they exist."""
    ranked = np.argsort(-scores, axis=1)
    return np.array([(node, partner) for node, count in counts.items() for partner in ranked[node, :count]])


def assert_ranked(found, scores, least_recall):
    """`scores` has every pair's, and -inf for those that must not come."""
    partners, given = found
    assert np.take_along_axis(scores, partners, 1) == pytest.approx(given, rel=1e-4, abs=1e-4)
    assert np.isfinite(given).all() and (np.diff(given) <= 0).all() and (np.diff(np.sort(partners)) > 0).all()
    assert np.mean(given >= np.sort(scores)[:, [-TOP]] - 1e-4) >= least_recall


@pytest.mark.parametrize("approximate", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_best_links_are_new_ones(tmp_path, monkeypatch, outputs, searches, symmetric, approximate):
    monkeypatch.setattr(new_links, "_MOST_RESULTS", 64)
    scores = outputs @ outputs.T
    edges = best_pairs(scores, {node: node % 20 for node in range(NODES)} | {7: 900, 2000: NODES - 50})
    edges = np.vstack([edges, edges[:, ::-1]]) if symmetric else edges
    edges = edges[np.isin(edges[:, 0], np.flatnonzero(np.bincount(edges[:, 0]) < NODES - TOP))]
    scores[tuple(edges.T)] = -np.inf
    np.fill_diagonal(scores, -np.inf)
    partition = PLAIN.model_copy(update={"symmetric": symmetric})
    order = Infer(wanted="top", top=TOP, approximate=approximate)

    found = predicted(partition, tmp_path, outputs, np.pad(edges, [(0, 0), (0, 1)]), order)

    assert_ranked(found, scores, 0.95 if approximate else 1)
    assert sum(searches) > 0.8 * NODES if approximate else not searches


@pytest.mark.parametrize("side", [0, 1])
def test_distmult_ranks_one_relation_from_either_end(tmp_path, monkeypatch, outputs, searches, side):
    monkeypatch.setattr(nearest, "_MOST_SEARCHED_SHARE", 1)
    vectors = np.random.default_rng(1).normal(size=(2, WIDTH)).astype("f")
    is_anchor = TYPED.types_of(np.arange(NODES)) == side
    scores = np.where(is_anchor, -np.inf, outputs * vectors[1] @ outputs.T)
    pairs = best_pairs(scores, dict.fromkeys(np.flatnonzero(is_anchor), 4))
    edges = np.column_stack([pairs[:, :: -1 if side else 1], np.arange(len(pairs)) % 2])
    scores[tuple(pairs[1::2].T)] = -np.inf
    order = Infer(wanted="top", top=TOP, relation=1, side=side, approximate=True)

    partners, given = predicted(TYPED, tmp_path, outputs, edges, order, Products(torch.from_numpy(vectors)))

    assert_ranked((partners[is_anchor], given[is_anchor]), scores[is_anchor], 0.95)
    assert (sum(searches), np.isnan(given[~is_anchor]).all()) == (is_anchor.sum(), True)


def test_the_answers_repeat_however_many_shards_the_memory_takes(tmp_path, outputs, searches):
    order, edges = Infer(wanted="top", top=TOP, approximate=True), np.array([[0, 1, 0]])
    whole = predicted(PLAIN, tmp_path, outputs, edges, order)
    assert sum(searches) == NODES
    sharded = predicted(PLAIN, tmp_path, outputs, edges, order, memory_bytes=2 * outputs.nbytes)
    assert sum(searches) > 3 * NODES
    assert all(map(np.array_equal, whole, sharded))


@pytest.mark.parametrize("kind", ["without groups", "all alike", "diverged"])
def test_outputs_that_no_index_suits_are_compared_in_full(tmp_path, searches, kind):
    outputs = np.random.default_rng(0).normal(size=(NODES, 64)).astype("f")
    if kind != "without groups":
        outputs[:] = 1 if kind == "all alike" else np.nan
    order, edges = Infer(wanted="top", top=TOP), np.array([[0, 1, 0]])
    _, exact = predicted(PLAIN, tmp_path, outputs, edges, order)
    _, asked = predicted(PLAIN, tmp_path, outputs, edges, order.model_copy(update={"approximate": True}))
    assert not searches
    assert np.array_equal(exact, asked, equal_nan=True)


def test_only_a_large_ranking_is_approximate():
    assert is_worth_approximating(200_000, 200_000, 10)
    assert not is_worth_approximating(31_000, 31_000, 10)
    assert not is_worth_approximating(10**7, 500, 10)
    assert not is_worth_approximating(200_000, 200_000, 5000)
