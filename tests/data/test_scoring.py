import math
import subprocess
import sys

import numpy as np
import pytest
from sklearn.metrics import f1_score

from dgtp_launch.data.scoring import score
from dgtp_launch.spec.partition import Partition


@pytest.mark.parametrize("ogb_name", [None, "ogbn-products", "ogbn-arxiv", "ogbn-papers100M"])
def test_accuracy(ogb_name):
    partition = Partition.model_construct(ogb_name=ogb_name)
    assert score(partition, np.array([0, 1, 2, 2], np.int32), np.array([0, 1, 2, 0])) == 0.75
    assert math.isnan(score(partition, np.empty(0), np.empty(0)))


def test_multilabel_targets_get_micro_f1():
    labels, predictions = np.random.default_rng(0).integers(2, size=(2, 50, 7), dtype=np.uint8)
    partition = Partition.model_construct(multilabel=True)
    expected = f1_score(labels, predictions, average="micro")
    assert score(partition, labels, predictions) == pytest.approx(expected)
    assert score(partition, labels * 0, predictions * 0) == 0


def test_importing_ogb_starts_no_version_check(tmp_path):
    # This stands in for the package that would ask PyPI.
    (tmp_path / "outdated.py").write_text("def check_outdated(*_): print('checked')")
    code = "from dgtp_launch.data.named.ogb_package import import_ogb\n"
    code += "print(import_ogb('version').check_outdated)"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "None\n"
