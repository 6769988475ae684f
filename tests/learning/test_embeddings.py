import numpy as np
import pytest
import torch

from dgtp_launch.learning.embeddings import EmbeddingTable, RowGradients, initial_state
from dgtp_launch.learning.optimisers import OPTIMISERS
from dgtp_launch.run.inputs.embedded import learned_widths
from dgtp_launch.spec.data.types import GraphTypes, NodeType, Relation
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job

TYPES = GraphTypes(
    node_types=[
        NodeType(name="user", nodes=1, feature_width=0),
        NodeType(name="film", nodes=1, feature_width=3),
    ],
    relations=[Relation()],
)


@pytest.mark.parametrize(("name", "theirs"), [("adamw", torch.optim.SparseAdam), ("sgd", torch.optim.SGD)])
def test_a_step_is_torchs_sparse_one_on_the_workers_weighted_mean(name, theirs):
    random, optimiser = np.random.default_rng(0), OPTIMISERS[name](weight_decay=0.1)
    table = EmbeddingTable(initial_state(np.arange(30), 5, 0, optimiser), optimiser)
    plain = torch.nn.Embedding.from_pretrained(torch.tensor(table.values), freeze=False, sparse=True)
    stepper = theirs(plain.parameters(), lr=0.05)
    for update in range(1, 8):
        pushed = [
            RowGradients(random.permutation(30)[:count], random.normal(size=(count, 5)).astype("f"), weight)
            for count, weight in ((8, 3), (0, 0), (5, 1))
        ]
        table.step(pushed, 0.05, update)
        stepper.zero_grad()
        for rows, gradients, weight, _ in pushed:
            plain(torch.tensor(rows)).backward(torch.tensor(gradients) * weight / 4)
        stepper.step()
    np.testing.assert_allclose(table.values, plain.weight.detach(), atol=1e-5)


def test_a_first_row_follows_from_the_seed_and_the_node():
    def rows(nodes, seed):
        return EmbeddingTable(
            initial_state(nodes, 64, seed, OPTIMISERS["sgd"](0)), OPTIMISERS["sgd"](0)
        ).values

    everything = rows(np.arange(500), 0)
    assert np.array_equal(rows(np.array([7, 3]), 0), everything[[7, 3]])
    assert not (rows(np.arange(500), 1) == everything).all(1).any()
    assert (everything.mean(), everything.std()) == pytest.approx((0, 0.1), abs=0.003)


def test_types_without_features_learn_and_others_when_asked():
    assert learned_widths(Job(), TYPES) == [128, 0]
    assert learned_widths(Job(hidden=8, embed=["film"]), TYPES) == [8, 8]
    assert learned_widths(Job(embedding_width=300, embed=["all"]), GraphTypes.plain(1, 0, 4)) == [300]
    with pytest.raises(InputError, match=r"--embed flim names no node type.*film"):
        learned_widths(Job(embed=["flim"]), TYPES)
    with pytest.raises(InputError, match="--embedding-lr changes nothing"):
        learned_widths(Job(embedding_lr=1), GraphTypes.plain(1, 0, 4))
