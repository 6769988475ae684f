import os

import numpy as np
import pytest

from dgtp_launch.data import fingerprint, prepare
from dgtp_launch.spec.dataset import DataOptions
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import Recorder, ring_arrays, save_ring


@pytest.fixture
def ring(tmp_path):
    return save_ring(tmp_path / "ring.npz")


def test_the_content_decides_not_the_place_or_the_time(partition_here, ring, tmp_path):
    first, progress = partition_here(ring), Recorder()
    (tmp_path / "elsewhere").mkdir()
    assert partition_here(ring.rename(tmp_path / "elsewhere/ring.npz"), progress=progress) == first
    assert progress.bars == []


def test_parts_and_direction_give_other_partitions(partition_here, ring):
    made = [partition_here(ring), partition_here(ring, 3), partition_here(ring, directed=True)]
    assert len({partition.digest for partition, _ in made}) == 3


@pytest.mark.parametrize("settled_seconds", [-1, 60], ids=["remembered hash", "young file"])
def test_a_change_is_seen_even_at_the_same_size_and_time(partition_here, ring, monkeypatch, settled_seconds):
    monkeypatch.setattr(fingerprint, "_SETTLED_SECONDS", settled_seconds)
    before, status = partition_here(ring)[0], ring.stat()
    save_ring(ring, feat=ring_arrays()["feat"] + 1)
    os.utime(ring, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert partition_here(ring)[0].digest != before.digest


def test_an_unchanged_file_is_read_once(ring, tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "_SETTLED_SECONDS", -1)
    monkeypatch.setattr(fingerprint, "_SILENT_BYTES", 0)
    progress = Recorder()
    first, second = (fingerprint.fingerprint([ring], tmp_path / "hashes", progress) for _ in range(2))
    assert (first, progress.bars) == (second, ["Hashing ring.npz"])


def test_a_file_that_changes_while_it_is_read_is_not_cached(partition_here, ring, monkeypatch, tmp_path):
    build = prepare.build_in_child

    def change_then_build(*arguments):
        save_ring(ring, label=np.zeros(12))
        build(*arguments)

    monkeypatch.setattr(prepare, "build_in_child", change_then_build)
    with pytest.raises(InputError, match="changed while it was read"):
        partition_here(ring)
    assert not list(tmp_path.rglob("partition.json"))


@pytest.mark.parametrize("name", ["partition.json", "part1/features.npy", "train_ids.npy"])
@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 9)], ids=["gone", "cut short"])
def test_a_damaged_partition_is_made_again(partition_here, ring, name, damage):
    partition, folder = partition_here(ring)
    content, progress = (folder / name).read_bytes(), Recorder()
    damage(folder / name)
    assert partition_here(ring, progress=progress) == (partition, folder)
    assert (folder / name).read_bytes() == content
    assert "is damaged, so it is made again" in progress.notes[0]


def test_a_data_folder_that_cannot_be_made_is_named(ring):
    with pytest.raises(InputError, match="choose another folder with --data-dir"):
        prepare.prepare_partition(DataOptions(), 2, ring)
