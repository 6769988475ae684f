import os

import pytest

from tests.cluster.stand_ins import Lab, without_torch


@pytest.fixture(autouse=True)
def _quick_agents(tmp_path_factory, monkeypatch):
    folder = without_torch(tmp_path_factory.mktemp("path"))
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    return Lab(tmp_path, monkeypatch)
