"""Whether two nodes are linked.

An evaluation's subjects are the split's edges, then its negatives. Over several relations, `mrr` and `hits@K`
need no negatives: each end of an edge is ranked among all nodes that are not known to be linked in its place.

Nor do `recall@K` and `ndcg@K`. A source's candidates are all nodes of the destinations' type but itself and
those that it is linked to already: in the stored graph, in training and, for the test, in validation.
An edge's results are its destination's place in its source's list and, if it is undirected, its source's
place in its destination's list. Any place beyond K is given as K + 1.
"""

from typing import TYPE_CHECKING

import numpy as np

from dgtp_launch.data.named.ogb_package import import_ogb
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.learning.metrics import (
    Metric,
    auc,
    average_precision,
    ranking_score,
    score_of_ranks,
    top_score,
)
from dgtp_launch.learning.objectives.base import Examples, Loss, Objective, RowOffsets
from dgtp_launch.learning.objectives.shared_negatives import pool_name, ranking_loss
from dgtp_launch.learning.objectives.subjects import named_pairs, nodes_in, relations_in, renumbered
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.data.holders import Holders
from dgtp_launch.spec.schedule import derive_key

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from dgtp_launch.learning.models.base import Model

_OF_PAIRS = {"auc": auc, "ap": average_precision}


def pair_scores(model: "Model", outputs: "Tensor", pairs: "Tensor", device: "torch.device") -> "Tensor":
    """`pairs` name rows of `outputs`. The model is on `device`."""
    sources, destinations = (outputs.index_select(0, ends).to(device) for ends in pairs.T[:2])
    return model.decode(sources, destinations, pairs[:, 2].to(device) if pairs.shape[1] > 2 else None)


class LinkPrediction(Objective):
    metrics = ("auc", "ap", "mrr", "hits@K", "recall@K", "ndcg@K")
    examples_are = "edges"
    hides_edges = True
    has_head = False

    @property
    def metric(self) -> Metric:
        return Metric(self.job.metric or ("mrr" if self.data.ogb_name or self._has_many_relations else "auc"))

    @property
    def ranks_among_all(self) -> bool:
        return bool(self.metric.top) or (self._has_many_relations and self.metric.name not in _OF_PAIRS)

    @property
    def output_width(self) -> int:
        return self.job.hidden

    def training_nodes(self) -> np.ndarray:
        return self.array("train_edges")[:, 0]

    def holders(self, split: Split, offsets: RowOffsets) -> Holders:
        edges = offsets[f"{split}_edges"]
        if split == "train" or self.ranks_among_all:
            return Holders([edges])
        each = self._negatives(split).shape[1] if self._has_rivals(split) else 1
        return Holders([edges, [edges[-1] + each * row for row in offsets[self._negatives_name(split)]]])

    def training_rows(self, positions: np.ndarray) -> Arrays:
        return {"edges": self.array("train_edges")[positions]}

    def examples(self, rows: Arrays, positions: np.ndarray, key: int) -> Examples:
        if self._shares_negatives:
            return self._with_pools(rows["edges"], key)
        return self._with_own_negatives(rows["edges"].copy(), positions, key)

    def _with_pools(self, edges: np.ndarray, key: int) -> Examples:
        """A pool has `--negatives` uniform nodes of a type that is at an end of these edges."""
        edges, counters = edges[relations_in(edges).argsort(kind="stable")], np.arange(self.job.negatives)
        present = (self.partition.types.relations[each] for each in np.unique(relations_in(edges)).tolist())
        types = {end for each in present for end in (each.source, each.destination)}
        pools = {pool_name(t): self._drawn(t, counters, derive_key(key, "pool", t)) for t in sorted(types)}
        nodes = np.unique(np.concatenate([nodes_in(edges).ravel(), *pools.values()]))
        places = {name: nodes.searchsorted(pool).astype(np.int32) for name, pool in pools.items()}
        return Examples(nodes, {"pairs": renumbered(edges, nodes.searchsorted(nodes_in(edges))), **places})

    def _with_own_negatives(self, edges: np.ndarray, positions: np.ndarray, key: int) -> Examples:
        """Each negative keeps one end of its edge, and draws the other from all nodes of that end's type.

        That is the destination, or over several relations either end, since both are ranked.
        """
        from dgtp_launch.learning.draws import integers

        each = self.job.negatives
        turned = integers(positions, derive_key(key, "ends"), 2).astype(bool)
        if not self._has_many_relations and self.is_undirected(self.partition.types.target_relations[0]):
            edges[turned, :2] = edges[turned, 1::-1]
        wrong = edges.repeat(each, axis=0)
        ends = np.arange(len(wrong)), np.where(turned & self._has_many_relations, 0, 1).repeat(each)
        counters = (positions[:, None] * each + np.arange(each)).ravel()
        wrong[ends] = self._others_like(wrong[ends], counters, derive_key(key, "negatives"))
        pairs = np.concatenate([edges, wrong])
        nodes, places = np.unique(nodes_in(pairs), return_inverse=True)
        return Examples(
            nodes, {"pairs": renumbered(pairs, places), "linked": np.arange(len(pairs)) < len(edges)}
        )

    def loss(self, model: "Model", outputs: "Tensor", targets: "dict[str, Tensor]") -> Loss:
        from torch.nn import functional

        if self._shares_negatives:
            kind, types = str(self.job.link_loss), self.partition.types
            mean = ranking_loss(kind, model, outputs, targets, types)
            return Loss(mean, len(targets["pairs"]))
        logits = pair_scores(model, outputs, targets["pairs"], outputs.device)
        return Loss(
            functional.binary_cross_entropy_with_logits(logits, targets["linked"].float()), len(logits)
        )

    def count(self, split: Split) -> int:
        edges = len(self.array(f"{split}_edges"))
        if split == "train" or not edges or self.ranks_among_all:
            return edges
        negatives = self._negatives(split)
        return edges + (negatives.size if self._has_rivals(split) else len(negatives))

    def subjects(self, split: Split, positions: np.ndarray) -> np.ndarray:
        edges, negatives = self.array(f"{split}_edges"), self._negatives(split)
        subjects, is_edge = np.empty((len(positions), edges.shape[1]), edges.dtype), positions < len(edges)
        subjects[is_edge], later = edges[positions[is_edge]], positions[~is_edge] - len(edges)
        if self._has_rivals(split):
            subjects[~is_edge] = edges[later // negatives.shape[1]]
            subjects[~is_edge, 1] = negatives[np.divmod(later, negatives.shape[1])]
        else:
            subjects[~is_edge] = negatives[later]
        return subjects

    def score(self, split: Split, results: np.ndarray) -> float:
        edges, name = len(self.array(f"{split}_edges")), self.metric.name
        if self.metric.top:
            return self._top_score(self.array(f"{split}_edges"), results)
        if self.ranks_among_all:
            return score_of_ranks(name, results)
        if name in _OF_PAIRS:
            return _OF_PAIRS[name](np.arange(len(results))[:, None] < edges, results[:, None])
        positives, negatives = results[:edges], results[edges:]
        negatives = negatives.reshape(edges, -1) if self._has_rivals(split) else negatives
        if self.data.ogb_name and name == "mrr":
            return _ogb_mrr(self.data.ogb_name, positives, negatives)
        return ranking_score(name, positives, negatives)

    def test_predictions(self, results: np.ndarray, ids: NodeIds) -> Arrays:
        pairs = self.subjects("test", np.arange(self.count("test")))
        named = named_pairs(pairs, ids, self.partition.types)
        if self.ranks_among_all:
            ranks = results.reshape(-1, 2)
            if top := self.metric.top:
                ranks = np.where(ranks > top, np.inf, ranks)
                ranks[~self._are_undirected(pairs), 1] = np.nan
            destinations, sources = ranks.T
            return named | {"source_ranks": sources, "destination_ranks": destinations}
        return named | {"scores": results, "linked": np.arange(len(pairs)) < len(self.array("test_edges"))}

    def is_undirected(self, relation: int) -> bool:
        found = self.partition.types.relations[relation]
        # A relation without a name is its graph's only one, and records no reverse.
        return found.reverse == relation if found.name else self.data.symmetric

    def _are_undirected(self, edges: np.ndarray) -> np.ndarray:
        of_each = np.array([*map(self.is_undirected, range(len(self.partition.types.relations)))])
        return of_each[relations_in(edges)]

    def _top_score(self, edges: np.ndarray, ranks: np.ndarray) -> float:
        """A node asks once for each relation. A link that is listed twice counts once."""
        links = np.column_stack([relations_in(edges), edges[:, :2]]).astype(np.int64)
        mirrored = self._are_undirected(edges)
        links, firsts = np.unique(
            np.vstack([links, links[mirrored][:, [0, 2, 1]]]), axis=0, return_index=True
        )
        askers = links[:, 0] * self.partition.nodes + links[:, 1]
        return top_score(self.metric, askers, np.append(ranks[:, 0], ranks[mirrored, 1])[firsts])

    @property
    def _shares_negatives(self) -> bool:
        """A job that names no loss has `bce`, as runs had before there was a choice."""
        return self.job.link_loss in ("bpr", "softmax")

    @property
    def _has_many_relations(self) -> bool:
        return len(self.partition.types.target_relations) > 1

    def _others_like(self, nodes: np.ndarray, counters: np.ndarray, key: int) -> np.ndarray:
        """For each node, a uniform one of its type."""
        drawn, types = np.empty_like(nodes), self.partition.types_of(nodes)
        for node_type in np.unique(types).tolist():
            drawn[types == node_type] = self._drawn(node_type, counters[types == node_type], key)
        return drawn

    def _drawn(self, node_type: int, counters: np.ndarray, key: int) -> np.ndarray:
        """For each counter, a uniform node of that type."""
        from dgtp_launch.learning.draws import integers

        owned = [self.partition.owned(part, node_type) for part in range(self.partition.parts)]
        ends = np.cumsum(list(map(len, owned)))
        places = integers(counters, key, int(ends[-1]))
        return places + ([each.stop for each in owned] - ends)[ends.searchsorted(places, "right")]

    def _has_rivals(self, split: Split) -> bool:
        return f"{split}_rivals" in self.data.arrays

    def _negatives(self, split: Split) -> np.ndarray:
        return self.array(self._negatives_name(split))

    def _negatives_name(self, split: Split) -> str:
        return f"{split}_rivals" if self._has_rivals(split) else f"{split}_negatives"


def _ogb_mrr(name: str, positives: np.ndarray, negatives: np.ndarray) -> float:
    import torch  # OGB ranks only tensors rightly

    scores = {"y_pred_pos": torch.from_numpy(positives), "y_pred_neg": torch.from_numpy(negatives)}
    return float(import_ogb("linkproppred").Evaluator(name).eval(scores)["mrr_list"].mean())
