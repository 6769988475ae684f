"""Small graphs are sent down the paths of large ones, by making every batch tiny."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.data import arrays, matrix, room, scratch, sorting
from dgtp_launch.data.partition import build, steps, writer
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import Recorder

METIS = Preparation(partitioner="metis")


def shrink_batches(patch):
    patch.setattr(arrays, "CHUNK_VALUES", 1 << 12)
    patch.setattr(sorting, "RUN_VALUES", 1 << 13)
    patch.setattr(scratch, "IN_MEMORY_BYTES", 1 << 10)
    keep_steps(patch)


def keep_steps(patch):
    for module in (build, steps):
        patch.setattr(module, "KEPT_FROM_BYTES", 0)


@settings(max_examples=30)
@given(chunks=st.lists(st.lists(st.integers(0, 30), max_size=20), max_size=8), distinct=st.booleans())
def test_codes_are_sorted_stably_across_runs(chunks, distinct):
    codes = np.array([code for chunk in chunks for code in chunk], np.int64)
    cuts = np.cumsum([len(chunk) for chunk in chunks], dtype=int)
    pieces = zip(np.split(codes, cuts), np.split(np.arange(len(codes)), cuts), strict=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sorting, "RUN_VALUES", 32)
        places = [place for _, batch in sorting.sorted_codes(pieces, distinct) for place in batch]
    expected = np.unique(codes, return_index=True)[1] if distinct else codes.argsort(kind="stable")
    assert places == expected.tolist()


def test_scattered_rows_reach_their_places_band_by_band(monkeypatch):
    monkeypatch.setattr(room, "budget_bytes", lambda: 2000)
    random = np.random.default_rng(0)
    expected = random.random((100, 6), np.float32)
    blocks = [
        (rows, columns, expected[rows, columns])
        for rows in np.array_split(random.permutation(100), 7)
        for columns in (slice(0, 2), slice(2, 6))
    ]
    assert np.array_equal(matrix.gathered(expected.shape, expected.dtype, blocks), expected)


@pytest.mark.parametrize(
    ("dataset", "task"), [(None, "classify"), (None, "link"), ("synthetic:mag@0.002", "link")]
)
def test_the_size_of_the_batches_changes_no_byte(
    partition_here, without_dgl, monkeypatch, tmp_path, dataset, task
):
    options = {"task": task, "target": dataset and "writes", "how": METIS}
    whole = partition_here(dataset, 3, **options)[0]
    shutil.rmtree(tmp_path / "data")
    shrink_batches(monkeypatch)
    assert partition_here(dataset, 3, **options)[0].files == whole.files


@pytest.mark.parametrize(
    ("owner", "step", "repeated"),
    [(build, "cut_of", {"Partitioning", "Writing"}), (writer._Writer, "labels", {"Writing"})],
)
def test_an_interrupted_preparation_goes_on_from_its_last_step(
    partition_here, without_dgl, monkeypatch, tmp_path, owner, step, repeated
):
    def interrupt(*_):
        raise KeyboardInterrupt

    keep_steps(monkeypatch)
    undisturbed = partition_here(None)[0]
    shutil.rmtree(tmp_path / "data")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, step, interrupt)
        partition_here(None)
    if step == "labels":
        monkeypatch.setattr(writer._Writer, "edges", interrupt)
    partition, folder = partition_here(None, progress=(progress := Recorder()))
    assert partition == undisturbed
    assert {label.split()[0] for label in progress.bars} == repeated
    assert "goes on from its last finished step" in progress.notes[0]
    assert not [*folder.glob("steps"), *folder.parent.glob("*.draft")]


def test_a_budget_too_small_for_batches_is_refused_only_where_there_are_several(partition_here, monkeypatch):
    how = Preparation(memory_bytes=300 << 20)
    assert partition_here(None, 2, how=how)[0].parts == 2
    shrink_batches(monkeypatch)
    with pytest.raises(InputError, match=r"for its batches.*budget is 300 MiB.*--memory"):
        partition_here(None, 3, how=how)


def test_the_copy_for_dgl_is_added_only_when_asked_for(partition_here, partition_for_dgl):
    partition, folder = partition_here(None)
    assert (partition.dgl_config, (folder / "dgl").exists()) == (None, False)
    with_copy, same_folder = partition_for_dgl(None)
    assert (same_folder, with_copy.files) == (folder, partition.files)
    assert (folder / with_copy.dgl_config).is_file()
