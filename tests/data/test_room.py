import shutil
from types import SimpleNamespace

import psutil
import pytest

from dgtp_launch.data import cache
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.cgroups import CgroupLimits, cgroup_limits
from tests.data.helpers import Recorder


@pytest.mark.parametrize("dataset", ["synthetic:papers100M@1", "ogbn-papers100M"])
def test_too_little_memory_is_said_before_starting(partition_here, monkeypatch, dataset):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**30, total=2**30))
    with pytest.raises(InputError, match=r"needs about [\d.]+ GiB of memory, and .* on a larger machine"):
        partition_here(dataset, 4)


def test_the_limits_of_both_cgroup_versions_count(tmp_path):
    files = {
        "new": "0::/job/step\n",
        "old": "4:memory:/old\n3:cpu:/old\n",
        "job/step/memory.max": "max\n",
        "job/step/memory.stat": "anon 100\n",
        "job/step/cpu.max": "max 100000\n",
        "job/cpu.max": "150000 100000\n",
        "cpu/old/cpu.cfs_quota_us": "50000\n",
        "cpu/old/cpu.cfs_period_us": "100000\n",
        "job/memory.max": "1000\n",
        "job/memory.stat": "anon 300\nfile 650\n",
        "memory/old/memory.limit_in_bytes": "500\n",
        "memory/old/memory.stat": "total_rss 100\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limits(tmp_path / "new", tmp_path) == CgroupLimits(1.5, 1000, 700)
    assert cgroup_limits(tmp_path / "old", tmp_path) == CgroupLimits(0.5, 500, 400)
    assert cgroup_limits(tmp_path / "none", tmp_path) == CgroupLimits(*[float("inf")] * 3)


def test_too_little_disk_is_said_before_partitioning(partition_here, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    progress = Recorder()
    with pytest.raises(InputError, match=r"of disk space.*--data-dir"):
        partition_here(None, progress=progress)
    assert set(progress.bars) <= {"Generating demo", "Loading DGL"}


@pytest.mark.parametrize("name", ["part1/features.npy", "dgl/part1/graph.dgl", "dgl/part0/node_feat.dgl"])
def test_a_disk_that_fills_is_named_and_leaves_nothing(partition_here, monkeypatch, tmp_path, name):
    if name.startswith("dgl"):
        pytest.importorskip("dgl")
    how = Preparation(dgl_copy="yes" if name.startswith("dgl") else "no")
    make_folder = cache.make_private_folder

    def with_a_full_disk(folder):
        if folder.name.endswith(".draft") and (folder.name == ".dgl.draft") == name.startswith("dgl"):
            (file := folder / name.removeprefix("dgl/")).parent.mkdir(parents=True)
            file.symlink_to("/dev/full")
        return make_folder(folder)

    monkeypatch.setattr(cache, "make_private_folder", with_a_full_disk)
    with pytest.raises(RunError, match="is full"):
        partition_here(None, how=how)
    assert not [*tmp_path.rglob("*.draft"), *tmp_path.rglob("dgl")]
    assert len(list(tmp_path.rglob("partition.json"))) == name.startswith("dgl")
