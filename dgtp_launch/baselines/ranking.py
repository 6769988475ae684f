"""A baseline's ranks of held-out links among all candidates, by the rules of `LinkPrediction`."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from dgtp_launch.baselines.adjacency import runs
from dgtp_launch.baselines.base import Question
from dgtp_launch.data.arrays import CHUNK_VALUES, edge_chunks, row_chunks
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.learning.objectives.links import LinkPrediction
from dgtp_launch.learning.objectives.subjects import relations_in
from dgtp_launch.spec.data.dataset import SPLITS

BlockScorer = Callable[[np.ndarray, np.ndarray, int, int], np.ndarray]
"""From anchors, candidates, their relation and the anchors' side (0 for sources) to a new array of scores."""
SECONDS_PER_COMPARISON = 3e-9


def candidate_counts(objective: Objective, edges: np.ndarray) -> np.ndarray:
    """For each edge, among how many its destination and its source are ranked. 0 where one is not."""
    types, links = objective.partition.types, cast(LinkPrediction, objective)
    counts = [
        (types.node_types[each.destination].nodes, types.node_types[each.source].nodes * is_mutual)
        for number, each in enumerate(types.relations)
        for is_mutual in [not objective.metric.top or links.is_undirected(number)]
    ]
    return np.array(counts)[relations_in(edges)]


def ranks_by(scorer: BlockScorer, question: Question) -> np.ndarray:
    objective, edges, top = question.objective, question.judged.subjects, question.objective.metric.top
    counts, partition = candidate_counts(objective, edges), objective.partition
    question.allowance.spend(SECONDS_PER_COMPARISON * counts.sum(), 2 * partition.nodes + 32 * counts.max())
    known, ranks = _known_links(question, edges), np.full((len(edges), 2), np.inf)
    for relation in np.unique(relations_in(edges)).tolist():
        pairs, ends = known[known[:, 2] == relation, :2], partition.types.relations[relation]
        if cast(LinkPrediction, objective).is_undirected(relation):
            pairs = np.vstack([pairs, pairs[:, ::-1]])
        for side, node_type in enumerate((ends.destination, ends.source)):
            if not len(rows := np.flatnonzero((relations_in(edges) == relation) & (counts[:, side] > 0))):
                continue
            owned = (partition.owned(part, node_type) for part in range(partition.parts))
            candidates = np.concatenate([np.arange(each.start, each.stop) for each in owned])
            rows, step = rows[edges[rows, side].argsort()], max(1, CHUNK_VALUES // len(candidates))
            old_anchors, old_partners = pairs[pairs[:, side].argsort()].T[[side, 1 - side]]
            for some in np.split(rows, range(step, len(rows), step)):
                anchors, places = np.unique(edges[some, side], return_inverse=True)
                scores = scorer(anchors, candidates, relation, side)
                columns = candidates.searchsorted(edges[some, 1 - side])
                true = scores[places, columns]
                starts = old_anchors.searchsorted(anchors)
                sizes = old_anchors.searchsorted(anchors, "right") - starts
                old = candidates.searchsorted(old_partners[runs(starts, sizes)])
                scores[np.arange(len(anchors)).repeat(sizes), old] = -np.inf
                if top and ends.source == ends.destination:
                    scores[np.arange(len(anchors)), candidates.searchsorted(anchors)] = -np.inf
                ranks[some, side] = _ranks(scores[places], true, columns, is_list=bool(top))
    return np.minimum(ranks, top + 1) if top else ranks


def _ranks(scores: np.ndarray, true: np.ndarray, columns: np.ndarray, is_list: bool) -> np.ndarray:
    """In a list no two candidates share a place, so the earlier wins a tie. Otherwise a tie counts half."""
    above, level = (scores > true[:, None]).sum(1), scores == true[:, None]
    if not is_list:
        return 1 + above + level.sum(1) / 2
    earlier = [np.count_nonzero(row[:column]) for row, column in zip(level, columns, strict=True)]
    return np.where(scores[np.arange(len(true)), columns] > -np.inf, 1 + above + earlier, np.inf)


def _known_links(question: Question, edges: np.ndarray) -> np.ndarray:
    """[any, 3]: those at the edges' ranked nodes that no ranking counts, each with its relation."""
    objective, found, count = question.objective, [], 0
    is_anchor = np.zeros(objective.partition.nodes, bool)
    is_anchor[edges[:, :2][candidate_counts(objective, edges) > 0]] = True
    for sources, destinations, relations in _all_known(objective, question.judged.split):
        kept = is_anchor[sources] | is_anchor[destinations]
        kept &= np.isin(relations, objective.partition.types.target_relations)
        found.append(np.column_stack([sources[kept], destinations[kept], relations[kept]]))
        count += len(found[-1])
        question.allowance.spend(memory_bytes=128 * count)
    return np.concatenate(found)


def _all_known(objective: Objective, judged: str) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    partition, top = objective.partition, objective.metric.top
    for split in SPLITS[: SPLITS.index(judged)] if top else SPLITS:
        links = objective.array(f"{split}_edges")
        for rows in row_chunks(links):
            yield links[rows, 0], links[rows, 1], relations_in(links[rows])
    for part in range(partition.parts) if top else ():
        indptr, indices = (objective.array(f"part{part}/{name}") for name in ("indptr", "indices"))
        has_many = len(partition.types.relations) > 1
        relations = objective.array(f"part{part}/relations") if has_many else np.broadcast_to(0, len(indices))
        before = partition.types.seen_before(judged)
        times = None if before is None else objective.array(f"part{part}/times")
        done = 0
        for sources, destinations in edge_chunks(indptr, indices):
            own = slice(done, done + len(sources))
            seen = slice(None) if times is None else times[own] < before
            yield sources[seen], partition.boundaries[part] + destinations[seen], relations[own][seen]
            done += len(sources)
