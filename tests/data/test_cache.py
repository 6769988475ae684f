import os

import numpy as np
import pytest

from dgtp_launch.data import fingerprint, prepare
from dgtp_launch.spec.data.dataset import DataOptions, Encoding
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import Recorder, ring_arrays, save_ring

pytestmark = pytest.mark.usefixtures("without_dgl")


@pytest.fixture
def ring(tmp_path):
    return save_ring(tmp_path / "ring.npz")


def test_the_content_decides_not_the_place_or_the_time(partition_here, ring, tmp_path):
    first, progress = partition_here(ring), Recorder()
    (tmp_path / "elsewhere").mkdir()
    assert partition_here(ring.rename(tmp_path / "elsewhere/ring.npz"), progress=progress) == first
    assert progress.bars == []


def test_each_option_that_changes_the_arrays_gives_another_partition(partition_here, ring):
    changes = [
        {},
        {"parts": 3},
        {"directed": True},
        {"self_loops": True},
        {"split": [0.5, 0.25, 0.25]},
        {"task": "regress"},
        {"task": "link"},
        {"task": "link", "split": [0.5, 0.25, 0.25]},
        {"for_prediction": Encoding()},
    ]
    made = [partition_here(ring, **change) for change in changes]
    assert len({partition.digest for partition, _ in made}) == len(changes)
    data_dir = made[0][1].parents[1]
    assert [prepare.cached_partition(partition.digest.__eq__, data_dir) for partition, _ in made] == made
    assert prepare.cached_partition(lambda _: False, data_dir) is None


@pytest.mark.parametrize("task", ["classify", "link"])
def test_inspecting_gives_the_reading_of_a_run_and_cuts_nothing(partition_here, ring, tmp_path, task):
    reading = prepare.inspect_dataset(DataOptions(dataset=str(ring), task=task), tmp_path / "data")
    assert not (tmp_path / "data").exists()
    assert reading == partition_here(ring, task=task)[0].reading
    assert sum(reading.splits.values()) == 12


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
