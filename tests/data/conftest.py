from functools import partial

import pytest

from dgtp_launch.data import prepare
from dgtp_launch.data.partition import libraries
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.progress import Progress


@pytest.fixture(autouse=True)
def no_real_downloads(monkeypatch):
    """An address with no scheme fails before any connection is made."""
    monkeypatch.setenv("DGTP_OGB_MIRROR", "no-mirror")
    monkeypatch.setenv("DGL_REPO", "no-mirror")
    monkeypatch.setenv("DGTP_PLANETOID_MIRROR", "no-mirror")


@pytest.fixture
def without_dgl(monkeypatch):
    """Partition as on a Python that has no DGL."""
    monkeypatch.setattr(libraries, "dgl_is_installed", lambda: False)


@pytest.fixture(params=["dgl", "pymetis"])
def either_metis(request):
    pytest.importorskip(request.param)
    if request.param == "pymetis":
        request.getfixturevalue("without_dgl")
    return getattr(libraries, f"{request.param}_metis")


@pytest.fixture
def partition_here(monkeypatch, tmp_path):
    """`prepare_partition` without its child, which would import torch again for every test."""
    from dgtp_launch.data.partition.build import build

    monkeypatch.setattr(prepare, "build_in_child", lambda request, log, progress: build(request, progress))

    def run(dataset, parts=2, progress=None, how=None, **options):
        data = DataOptions(dataset=dataset and str(dataset), **options)
        return prepare.prepare_partition(
            data, parts, tmp_path / "data", progress or Progress(), how or Preparation()
        )

    return run


@pytest.fixture
def partition_for_dgl(partition_here):
    """With the copy in DGL's format."""
    pytest.importorskip("dgl")
    return partial(partition_here, how=Preparation(dgl_copy="yes"))
