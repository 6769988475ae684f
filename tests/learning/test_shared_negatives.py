"""The `softmax` and `bpr` losses equal their formulas, however a batch is divided."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.learning.test_objectives import objective_for
from tests.partitions import outline
from tests.reference import ranking_loss_by_pairs
from tests.tasks.test_new_links import Products
from tests.tasks.test_recommendations import GRAPHS, Case


def loss_of(objective, model, outputs, edges):
    nodes, targets = objective.examples({"edges": edges}, np.arange(len(edges)), key=5)
    return objective.loss(model, outputs[nodes], {name: torch.tensor(each) for name, each in targets.items()})


@pytest.mark.parametrize("kind", ["softmax", "bpr"])
@pytest.mark.parametrize("graph", GRAPHS)
def test_pieces_add_up_to_the_formula_on_the_whole_batch(graph, kind):
    case = Case(GRAPHS[graph])
    edges = case.objective("auc").array("train_edges")
    edges = edges[:: len(edges) // 20]
    objective = objective_for({}, {"task": "link", "link_loss": kind, "negatives": 50}, case.partition)
    outputs, vectors = torch.tensor(case.outputs, requires_grad=True), torch.tensor(case.vectors)
    model = Products(vectors if case.partition.types.target_relations[1:] else None)

    def scores(pairs):
        return (
            outputs[pairs[:, 0]] * outputs[pairs[:, 1]] * vectors[pairs[:, -1] * (pairs.shape[1] > 2)]
        ).sum(1)

    pieces = [loss_of(objective, model, outputs, piece) for piece in np.split(edges, [1, 9])]
    merged = sum(each.mean * each.weight for each in pieces) / sum(each.weight for each in pieces)
    expected = ranking_loss_by_pairs(objective, edges, 5, scores)

    assert_close(merged, expected)
    assert_close(*(torch.autograd.grad(each, outputs) for each in (merged, expected)))


def test_a_pool_is_uniform_and_new_in_each_step():
    objective = objective_for({}, {"task": "link", "link_loss": "softmax", "negatives": 5000})
    made = (objective.examples({"edges": np.array([[1, 2]])}, np.arange(1), key) for key in (1, 2))
    first, second = (nodes[targets["pool0"]] for nodes, targets in made)
    assert np.bincount(first // 100) == pytest.approx([500] * 10, rel=0.15)
    assert np.mean(first == second) < 0.01


@pytest.mark.parametrize("kind", ["softmax", "bpr"])
def test_a_link_whose_pool_has_only_its_own_ends_has_no_loss(kind):
    objective = objective_for({}, {"task": "link", "link_loss": kind, "negatives": 4}, outline([0, 2]))
    outputs = torch.randn(2, 3, requires_grad=True)
    loss = loss_of(objective, Products(), outputs, np.array([[0, 1]])).mean
    assert (loss.item(), torch.autograd.grad(loss, outputs)[0].abs().sum().item()) == (0, 0)


def test_a_worker_may_have_no_links():
    objective = objective_for({}, {"task": "link", "link_loss": "bpr"})
    assert not len(objective.examples({"edges": np.empty((0, 2), np.int32)}, np.arange(0), 1).nodes)
