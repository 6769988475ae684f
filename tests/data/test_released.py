"""The cache of release 0.1.0. The sample in tests/formats was written by it."""

import hashlib
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dgtp_launch.data import pipeline, prepare
from dgtp_launch.data.dataset import Features
from dgtp_launch.data.partition import libraries
from dgtp_launch.spec.data.dataset import DataOptions
from tests.data.helpers import Recorder, save_ring

SAMPLE = Path(__file__).parents[1] / "formats/version-1"
GRAPH = SAMPLE / "graph.npz"
OPTIONS = DataOptions(dataset=str(GRAPH))


@pytest.fixture
def data_dir(tmp_path):
    return shutil.copytree(SAMPLE / "data", tmp_path / "data")


def as_released(folder, name, recipe):
    """Move a partition to where the release would have kept it."""
    key = hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:16]
    return folder.rename(folder.with_name(f"{name}-3-{key}"))


def test_a_rightly_read_partition_is_reused_as_it_is(partition_here, data_dir):
    released, folder = prepare.released_partition(OPTIONS, 3, data_dir)
    before = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    first, second = Recorder(), Recorder()
    partition, place = partition_here(GRAPH, 3, progress=first)
    assert (released.version, released.reading, place) == (1, None, folder)
    assert (partition.digest, partition.reading.nodes, partition.symmetric) == (released.digest, 60, True)
    assert "METIS" not in str(first.bars + first.notes)
    assert (partition_here(GRAPH, 3, progress=second), second.bars) == ((partition, folder), [])
    assert prepare.cached_partition(released.digest.__eq__, data_dir) == (released, folder)
    assert {file: file.read_bytes() for file in before} == before
    assert [path for path in folder.parent.iterdir() if path.is_dir()] == [folder]


@pytest.mark.parametrize("array", ["features", "labels", "original_ids"])
def test_a_misread_partition_serves_only_its_own_runs(partition_here, data_dir, monkeypatch, array):
    released, read = prepare.released_partition(OPTIONS, 3, data_dir), pipeline.read_graph

    def read_differently(*arguments):
        graph = read(*arguments)
        if array == "features":
            return replace(graph, features=[Features.of(graph.feature_rows()[::-1])])
        return replace(graph, **{array: getattr(graph, array)[::-1].clip(0)})

    monkeypatch.setattr(pipeline, "read_graph", read_differently)
    partition, folder = partition_here(GRAPH, 3, progress=(progress := Recorder()))
    assert partition.digest != released[0].digest
    assert folder != released[1]
    assert "read differently" in progress.notes[0]
    assert prepare.released_partition(OPTIONS, 3, data_dir) == released


def test_other_files_parts_or_directions_have_no_released_partition(data_dir, tmp_path):
    changed = DataOptions(dataset=str(save_ring(tmp_path / "graph.npz")))
    directed = OPTIONS.model_copy(update={"directed": True})
    for options, parts in ((changed, 3), (OPTIONS, 2), (directed, 3), (DataOptions(dataset="gone.npz"), 3)):
        assert prepare.released_partition(options, parts, data_dir) is None


def test_a_csv_folder_is_found_by_the_files_that_the_release_hashed(data_dir, tmp_path):
    files = {"Meta.yaml": "node_data:\n- file_name: V.csv\n", "v.csv": "unreadable", "edges.csv": "today"}
    (tmp_path / "my tables").mkdir()
    for name, text in (files | {"more.csv": ""}).items():
        (tmp_path / "my tables" / name).write_text(text)
    hashes = [hashlib.sha256(text.encode()).hexdigest() for text in files.values()]
    folder = as_released(
        next(data_dir.glob("partitions/graph-*")), "my_tables", [1, "csv", 1.0, False, "", hashes]
    )
    assert (
        prepare.released_partition(DataOptions(dataset=str(tmp_path / "my tables")), 3, data_dir)[1] == folder
    )


def test_a_named_set_is_reused_without_being_read(partition_here, data_dir):
    folder = as_released(next(data_dir.glob("partitions/graph-*")), "demo", [1, "demo", 1.0, False, "", []])
    partition, place = partition_here(None, 3, progress=(progress := Recorder()))
    assert (place, progress.bars, partition.reading.splits) == (folder, [], partition.split_sizes)
    assert partition_here(None, 3, self_loops=True)[1] != folder


def test_the_same_assignment_gives_the_releases_digest(partition_here, without_dgl, monkeypatch):
    """DGL's METIS reads memory that it has not set, so its own answer can vary between programs."""
    (folder,) = SAMPLE.glob("data/partitions/graph-*")
    manifest = json.loads((folder / "partition.json").read_text())
    owners = np.repeat(np.arange(3), np.diff(manifest["boundaries"]))
    assignment = owners[np.argsort(np.load(folder / "original_ids.npy"))]
    monkeypatch.setattr(libraries, "pymetis_metis", lambda *_: assignment)
    assert partition_here(GRAPH, 3)[0].digest == manifest["digest"]


def test_a_partition_of_format_2_is_reused_and_stays_as_it_is(partition_here, tmp_path):
    sample = SAMPLE.with_name("version-2")
    (folder,) = shutil.copytree(sample / "data", tmp_path / "data").glob("partitions/graph-*")
    before, progress = (folder / "partition.json").read_bytes(), Recorder()
    partition, place = partition_here(sample / "graph.npz", 3, progress=progress)
    assert (place, partition.digest) == (folder, json.loads(before)["digest"])
    assert "METIS" not in str(progress.bars) and (folder / "partition.json").read_bytes() == before
