"""What identifies the data, and the arrays that are derived from a partition."""

import errno
import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest

from dgtp_launch.data import arrays, cache, content
from dgtp_launch.data.content import content_digest
from dgtp_launch.data.derived import node_array
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.files.stored import load
from tests.data.helpers import ring_arrays, save_ring

SAMPLE = Path(__file__).parents[1] / "formats/version-1"
RING = ring_arrays()

pytestmark = pytest.mark.usefixtures("without_dgl")


@pytest.fixture
def released(tmp_path):
    folder = shutil.copytree(next(SAMPLE.glob("data/partitions/graph-*")), tmp_path / "released")
    return load(Partition, folder / "partition.json"), folder


@pytest.fixture
def digest_of(partition_here, tmp_path):
    def digest(parts=2, **changes):
        return content_digest(*partition_here(save_ring(tmp_path / "ring.npz", **changes), parts))

    return digest


def test_the_cut_the_numbering_and_the_chunks_do_not_count(digest_of, monkeypatch):
    ids = np.array([f"n{number}" for number in range(12)])
    expected = digest_of(node_id=ids)
    order = np.random.default_rng(0).permutation(12)
    renumbered = {name: np.argsort(order)[RING[name]] for name in ("edges", "train", "valid", "test")}
    renumbered |= {name: RING[name][order] for name in ("feat", "label")}
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 5)
    assert (
        digest_of(1, node_id=ids) == digest_of(5, node_id=ids[order].astype("U9"), **renumbered) == expected
    )


def test_every_change_of_the_data_counts(digest_of):
    swap = [1, 0, *range(2, 12)]
    changes = [
        {},
        {"edges": RING["edges"][1:]},
        {"edges": np.array(swap)[RING["edges"]]},
        {"feat": RING["feat"][swap]},
        {"feat": RING["feat"][:, ::-1]},
        {"feat": RING["feat"] * np.float32([1, -1, -1])},
        {"label": RING["label"][swap]},
        {"valid": RING["test"], "test": RING["valid"]},
        {"train": RING["train"][1:]},
        {"node_id": np.arange(12) + 1},
        {"node_id": np.array(swap)},
    ]
    assert len({digest_of(**change) for change in changes}) == len(changes)


def test_format_1_has_the_digest_of_a_new_cut_and_remembers_it(partition_here, released, monkeypatch):
    digest = content_digest(*released)
    assert digest == content_digest(*partition_here(SAMPLE / "graph.npz", 2))
    # Runs store this, so it may never change.
    assert digest == "f46ad97478a974d87dc44213b91ff1607de1497451490356200a86c705784b8d"
    monkeypatch.delattr(content, "_arrays_digest")
    assert content_digest(*released) == digest


def test_ranks_and_degrees(partition_here, tmp_path, monkeypatch):
    ids, edges = np.arange(12)[::-1] * 10, np.array([[0, 0], [1, 0], [2, 0], [5, 5], [0, 11]])
    partition, folder = partition_here(
        save_ring(tmp_path / "ring.npz", node_id=ids, edges=edges), 3, directed=True
    )
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 2)
    own_ids = np.load(folder / "original_ids.npy")
    expected = {"ranks": own_ids // 10, "degrees": 2 * (own_ids == 110) + (own_ids == 0)}
    for name, values in expected.items():
        path, file = node_array(partition, folder, name)
        assert (np.load(path).tolist(), np.load(path).dtype) == (values.tolist(), np.int32)
        made = path.stat().st_ino
        assert (node_array(partition, folder, name), path.stat().st_ino) == ((path, file), made)
        path.write_bytes(b"cut short")
        assert node_array(partition, folder, name) == (path, file)
        assert hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256


def test_a_folder_that_may_only_be_read(released, monkeypatch):
    partition, folder = released

    def refusing(original):
        def call(path, *arguments):
            if path.is_relative_to(folder):
                raise OSError(errno.EROFS, "Read-only file system")
            return original(path, *arguments)

        return call

    monkeypatch.setattr(cache, "locked", refusing(cache.locked))
    monkeypatch.setattr(content, "replacing", refusing(content.replacing))
    before = set(folder.rglob("*"))
    assert len(content_digest(partition, folder)) == 64
    assert (np.load(node_array(partition, folder, "ranks")[0]) == np.load(folder / "original_ids.npy")).all()
    assert set(folder.rglob("*")) == before
