import numpy as np
import pytest

from dgtp_launch.tasks.inference import rounds as module
from dgtp_launch.tasks.inference.table import new_table
from tests.partitions import outline
from tests.tasks.predictors import edges_of_part, on_each_predictor


@pytest.mark.parametrize("rounds", [2, 7, 200])
def test_sums_in_rounds_count_every_edge_once_from_a_smaller_table(tmp_path, monkeypatch, rounds):
    random, partition = np.random.default_rng(0), outline([0, 90, 90, 130, 300])
    edges, messages = random.integers(290, size=(3000, 2)), random.normal(size=(300, 5)).astype("f")
    heights = []
    monkeypatch.setattr(
        module, "new_table", lambda rows, *rest: heights.append(rows) or new_table(rows, *rest)
    )

    def work(_, peers):
        own = peers.own
        indptr, indices = edges_of_part(edges, own)
        others = np.setdiff1d(indices, own).astype(np.int32)
        targets = [slice(0, len(own) // 3), slice(len(own) // 3, len(own))]
        agreed = peers.highest(rounds if own.start == 130 else 1)
        return module.sums_in_rounds(peers, others, messages[own], (indptr, indices), targets, agreed)

    expected = np.zeros_like(messages)
    np.add.at(expected, edges[:, 1], messages[edges[:, 0]])
    assert np.vstack(on_each_predictor(partition, tmp_path, work)) == pytest.approx(expected, abs=1e-5)
    for sums in (90, 0, 40, 170):
        heights.remove(sums)
    assert max(heights) <= 300 / rounds + partition.parts
