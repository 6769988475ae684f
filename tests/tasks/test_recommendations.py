"""`recall@K` and `ndcg@K` over several parts equal what one matrix of scores gives."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sklearn.metrics import ndcg_score

from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.data.holders import Holders
from dgtp_launch.spec.data.types import Relation
from dgtp_launch.tasks.inference.recommendations import Recommendations
from tests.learning.test_objectives import objective_for
from tests.partitions import outline
from tests.tasks.predictors import on_each_predictor
from tests.tasks.test_new_links import Products

NODES, WIDTH = 400, 4
PLAIN = outline([0, 130, 130, NODES])
RELATIONS = [Relation(name="likes", destination=1), Relation(name="knows", reverse=1)]
GRAPHS = {
    "directed": PLAIN,
    "undirected": PLAIN.model_copy(update={"symmetric": True}),
    "users and items": outline([0, 30, 130, 180, NODES], [1, 1], RELATIONS),
    "two relations": outline([0, 30, 130, 180, NODES], [1, 1], RELATIONS, (0, 1)),
}


class Case:
    """Generated. Besides the three splits, some edges are only stored."""

    def __init__(self, partition):
        random, self.partition = np.random.default_rng(0), partition
        self.outputs, self.vectors = (random.normal(size=(n, WIDTH)).astype("f") for n in (NODES, 2))
        self.types, targets = partition.types_of(np.arange(NODES)), partition.types.target_relations
        self.vectors = self.vectors if targets[1:] else np.ones_like(self.vectors)
        links = np.vstack([self._likely(relation, random) for relation in targets])
        splits = random.choice(["stored", *SPLITS], len(links))
        self.links = {name: links[splits == name] for name in np.unique(splits)}

    def is_undirected(self, relation):
        return self.partition.symmetric or relation == 1

    def scores(self, relation):
        found = self.partition.types.relations[relation]
        fits = np.outer(self.types == found.source, self.types == found.destination) & ~np.eye(
            NODES, dtype=bool
        )
        return np.where(fits, self.outputs * self.vectors[relation] @ self.outputs.T, -np.inf)

    def _likely(self, relation, random):
        chosen = random.random((NODES, NODES)) < np.clip(self.scores(relation) / 20, 0, 1)
        pairs = np.argwhere(np.triu(chosen) if self.is_undirected(relation) else chosen)
        return np.column_stack([pairs, np.full(len(pairs), relation)])

    def both_ways(self, *splits):
        links = np.vstack([self.links[split] for split in splits])
        return np.vstack([links, links[[*map(self.is_undirected, links[:, 2])]][:, [1, 0, 2]]])

    def expected(self, split, top):
        recalls, gains = [], []
        known, wanted = self.both_ways("stored", *SPLITS[: SPLITS.index(split)]), self.both_ways(split)
        for relation in self.partition.types.target_relations:
            scores, truth = self.scores(relation), np.zeros((NODES, NODES))
            scores[tuple(known[known[:, 2] == relation, :2].T)] = -np.inf
            truth[tuple(wanted[wanted[:, 2] == relation, :2].T)] = 1
            scores, truth = scores[truth.any(1)].clip(-1e9), truth[truth.any(1)]
            recalls += [*np.take_along_axis(truth, np.argsort(-scores)[:, :top], 1).sum(1) / truth.sum(1)]
            gains += [ndcg_score(truth, scores, k=top)] * len(truth)
        return {f"recall@{top}": np.mean(recalls), f"ndcg@{top}": np.mean(gains)}

    def objective(self, metric):
        columns = 3 if self.partition.types.has_names else 2
        arrays = {}
        for split in SPLITS:
            arrays[f"{split}_edges"] = self.links[split][self.links[split][:, 0].argsort(), :columns]
        job = {"task": "link", "metric": metric}
        return objective_for(arrays, job, self.partition, symmetric=self.partition.symmetric)

    def results(self, folder, split, top):
        objective, stored = self.objective(f"recall@{top}"), self.both_ways("stored", "train")
        model = Products(
            torch.from_numpy(self.vectors) if self.partition.types.target_relations[1:] else None
        )
        replica = SimpleNamespace(model=model, device=SimpleNamespace(torch_device="cpu"))
        starts = objective.array(f"{split}_edges")[:, 0].searchsorted(self.partition.boundaries).tolist()
        results = np.zeros((starts[-1], 2), "f")

        def work(context, peers):
            own = stored[np.isin(stored[:, 1], peers.own)]
            own = own[own[:, 1].argsort()].astype(np.int32)
            indptr = own[:, 1].searchsorted([*peers.own, peers.own.stop])
            arrays = {"indptr": indptr, "indices": own[:, 0], "relations": own[:, 2]}
            context.array = lambda name: arrays[name.partition("/")[2]]
            context.split_share = lambda name: (all := objective.array(name))[np.isin(all[:, 0], peers.own)]
            context.objective, context.leg.holders = objective, {split: Holders([starts])}
            for found in Recommendations(context, replica, peers, self.outputs[peers.own]).places(split, top):
                results[found["positions"]] = found["results"]

        on_each_predictor(self.partition, folder, work)
        return results


@pytest.mark.parametrize(("split", "top"), [("valid", 1), ("test", 10), ("test", 1000)])
@pytest.mark.parametrize("graph", GRAPHS)
def test_scores_equal_those_of_the_whole_matrix(tmp_path, graph, split, top):
    case = Case(GRAPHS[graph])
    expected, results = case.expected(split, top), case.results(tmp_path, split, top)
    assert {name: case.objective(name).score(split, results) for name in expected} == pytest.approx(expected)
    assert min(expected.values()) > 0.01


def test_a_diverged_model_gets_no_ranks(tmp_path):
    case = Case(PLAIN)
    case.outputs[7] = np.nan
    assert np.isnan(case.results(tmp_path, "test", 10)).any()
