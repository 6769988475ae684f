"""Jobs that take the edges' data share their cut with those that do not."""

import numpy as np
import pytest

from dgtp_launch.data.partition import build, cutting
from dgtp_launch.spec.data.dataset import Encoding
from dgtp_launch.spec.data.types import GraphTypes
from tests.data.helpers import ring_arrays, save_ring

pytestmark = pytest.mark.usefixtures("without_dgl")


@pytest.mark.parametrize("task", ["classify", "link"])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_second_job_needs_no_metis(partition_here, monkeypatch, tmp_path, task, first, weighted):
    arrays = ring_arrays(40) | ({"edge_weight": np.arange(40) / 2} if weighted else {})
    path = save_ring(tmp_path / "ring.npz", **arrays)
    made = {first: partition_here(path, 3, task=task, edge_data=first)}
    monkeypatch.delattr(cutting, "assign_parts")
    made[not first] = partition_here(path, 3, task=task, edge_data=not first)
    (plain, plain_folder), (other, other_folder) = made[False], made[True]
    assert plain.digest == other.digest
    assert (plain_folder != other_folder) == ("part0/edge_data" in other.files) == weighted
    assert "part0/edge_data" not in plain.files
    monkeypatch.delattr(build, "task_graph")
    assert {wanted: partition_here(path, 3, task=task, edge_data=wanted) for wanted in made} == made


def test_named_sets_and_plain_models_keep_their_keys(partition_here, monkeypatch, tmp_path):
    path = save_ring(tmp_path / "ring.npz")
    demo, predicted = partition_here(None), partition_here(path, for_prediction=Encoding())
    monkeypatch.delattr(build, "task_graph")
    assert partition_here(None, edge_data=True) == demo
    trained = GraphTypes.plain(99, 99, 3)
    assert partition_here(path, for_prediction=Encoding(), trained_types=trained, edge_data=True) == predicted
