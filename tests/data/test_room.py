import shutil
from types import SimpleNamespace

import psutil
import pytest

from dgtp_launch.data import cache, room
from dgtp_launch.spec.errors import InputError, RunError
from tests.data.helpers import Recorder


@pytest.mark.parametrize("dataset", ["synthetic:papers100M@1", "ogbn-papers100M"])
def test_too_little_memory_is_said_before_starting(partition_here, monkeypatch, dataset):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**30))
    with pytest.raises(InputError, match=r"needs about \d+ GiB of memory, and .* on a larger machine"):
        partition_here(dataset, 4)


def test_memory_limits_of_both_cgroup_versions_count(tmp_path):
    files = {
        "membership": "0::/job/step\n4:memory:/old\n3:cpu:/old\n",
        "job/step/memory.max": "max\n",
        "job/step/memory.stat": "anon 100\n",
        "job/memory.max": "1000\n",
        "job/memory.stat": "anon 300\nfile 650\n",
        "memory/old/memory.limit_in_bytes": "500\n",
        "memory/old/memory.stat": "total_rss 100\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(room._cgroup_headrooms(tmp_path, tmp_path / "membership")) == [700, 400]


def test_too_little_disk_is_said_before_partitioning(partition_here, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    progress = Recorder()
    with pytest.raises(InputError, match=r"of disk space.*--data-dir"):
        partition_here(None, progress=progress)
    assert progress.bars == ["Generating demo"]


@pytest.mark.parametrize("name", ["part1/features.npy", "dgl/part1/graph.dgl", "dgl/part0/node_feat.dgl"])
def test_a_disk_that_fills_is_named_and_leaves_nothing(partition_here, monkeypatch, tmp_path, name):
    make_folder = cache.make_private_folder

    def with_a_full_disk(folder):
        if folder.name.endswith(".draft"):
            (folder / name).parent.mkdir(parents=True)
            (folder / name).symlink_to("/dev/full")
        return make_folder(folder)

    monkeypatch.setattr(cache, "make_private_folder", with_a_full_disk)
    with pytest.raises(RunError, match="is full"):
        partition_here(None)
    assert not [path for path in (tmp_path / "data/partitions").iterdir() if path.is_dir()]
