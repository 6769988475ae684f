"""Learned rows between the stores, the launcher's disk and embeddings.npz, in one process and tiny shards."""

import queue
import threading
import tracemalloc
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest

from dgtp_launch.run.checkpoints import files, shards
from dgtp_launch.run.checkpoints.files import (
    Checkpoint,
    load_checkpoint,
    remove_stray_shards,
    save_checkpoint,
)
from dgtp_launch.run.checkpoints.history import History
from dgtp_launch.run.checkpoints.opening import require_room_for_checkpoints
from dgtp_launch.run.checkpoints.shards import Layout, ShardedRows
from dgtp_launch.run.checkpoints.streaming import rearranged
from dgtp_launch.run.checkpoints.transfers import SHARDS_IN_FLIGHT, RowFeed, RowFetcher
from dgtp_launch.run.inputs.data import data_for
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.arrays import unpack
from dgtp_launch.spec.control.events import RowsReceived
from dgtp_launch.spec.control.orders import DropSnapshots, SendRows
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.shape import JobShape, Task
from dgtp_launch.spec.state import EMBEDDINGS, MOST_SNAPSHOTS, NOTHING_SAVED, ROW_NUMBERS
from dgtp_launch.tasks.state.row_snapshot import RowSnapshot
from dgtp_launch.tasks.state.snapshots import KeptSnapshots
from tests.shop import write_shop

LAYOUT = Layout(part_rows=[50, 0, 23], width=3, shard_rows=4)
MOMENT = "embeddings/first_moment"


def random_rows(layout, seed=0):
    return np.random.default_rng(seed).random((sum(layout.part_rows), layout.width), np.float32)


def sharded(folder, values, layout=LAYOUT):
    rows = ShardedRows(folder / "rows", layout)
    return rows.having({EMBEDDINGS: rows.write_all(np.split(values, layout.bounds[1:-1]))})


def whole(rows, matrix=EMBEDDINGS):
    return np.concatenate([*rows.pieces(matrix)])


def checkpoint_of(rows, updates):
    history = History(batches="b", feature_width=1, classes=2, updates=updates)
    return Checkpoint(history, {"parameters": np.zeros(1, np.float32)}, rows=rows)


class Stores:
    """The tables of all parts, and what crosses the network when they are fetched."""

    def __init__(self, folder):
        self.state = {EMBEDDINGS: random_rows(LAYOUT), MOMENT: random_rows(LAYOUT, 1)}
        self.changed_at, self._folder, self._kept = np.zeros(73, np.int64), folder, {}

    def change(self, rows, at):
        self.changed_at[rows] = at
        for matrix in self.state.values():
            matrix[rows] += 1

    def keep(self, at, saved_at):
        for part, own in ((0, slice(0, 50)), (2, slice(50, 73))):
            state = {name: matrix[own] for name, matrix in self.state.items()}
            self._kept[part, at] = RowSnapshot(state, self.changed_at[own], saved_at, self._folder)
        return {name: matrix.copy() for name, matrix in self.state.items()}

    def serve(self, fetcher, at, wanted):
        asked, sent = [], 0
        while (matrices := fetcher.fetch(at, wanted, asked.append)) is None:
            assert len(asked) <= SHARDS_IN_FLIGHT
            order = asked.pop()  # not in the order of asking
            event = self._kept[Task.named(order.to).number, at].answer(order)
            sent += len(unpack(event.blob)[ROW_NUMBERS])
            fetcher.hear(event, asked.append)
        return matrices, sent

    def close(self):
        for snapshot in self._kept.values():
            snapshot.close()


def test_only_changed_rows_are_fetched_again_and_unchanged_shards_are_shared(tmp_path):
    stores, rows, both = Stores(tmp_path), ShardedRows(tmp_path / "rows", LAYOUT), [EMBEDDINGS, MOMENT]
    fetcher, expected = RowFetcher(rows, 0), {1: stores.keep(1, NOTHING_SAVED)}
    stores.change([0, 1, 2, 3, 9, 72], 2)
    expected[2] = stores.keep(2, NOTHING_SAVED)  # before the store has heard of the first checkpoint
    stores.change([9, 50], 3)
    expected[3] = stores.keep(3, 1)
    stores.change(slice(None), 4)

    found = {at: stores.serve(fetcher, at, wanted) for at, wanted in ((1, both), (2, both[:1]), (3, both))}
    stores.close()

    assert [sent for _, sent in found.values()] == [2 * 73, 6, 2 + 7]
    for at, (matrices, _) in found.items():
        for name in matrices:
            assert np.array_equal(whole(rows.having(matrices), name), expected[at][name])
    assert len(set(found[2][0][EMBEDDINGS]) - set(found[1][0][EMBEDDINGS])) == 3
    fetcher.forget(3, [1])
    assert len(fetcher.in_use) == 4 and {EMBEDDINGS: found[2][0][EMBEDDINGS]} not in fetcher.in_use


def test_predictors_are_fed_a_few_shards_at_a_time_and_then_only_changed_rows(tmp_path):
    placement = {f"predictor-{part}": 0 for part in range(3)}
    feed = RowFeed(SimpleNamespace(shape=JobShape(3, 1, 1, 1), placement=placement))
    values, tables = random_rows(LAYOUT), np.split(np.zeros((73, 3), np.float32), [50, 50])

    def deliver():
        feed.offer("predictor", sharded(tmp_path, values))
        sent, ended, count = [], [], 0
        while feed.advance(sent.append) or sent:
            assert len(sent) <= SHARDS_IN_FLIGHT
            order = sent.pop(0)
            assert order.to not in ended
            if piece := unpack(order.blob):
                tables[Task.named(order.to).number][piece[ROW_NUMBERS]] = piece[EMBEDDINGS]
                count += len(piece[ROW_NUMBERS])
            else:
                ended.append(order.to)
            feed.hear(RowsReceived())
        assert sorted(ended) == [*placement] and np.array_equal(np.concatenate(tables), values)
        return count

    assert deliver() == 73
    values[[5, 60], 1] = 7
    assert deliver() == 2


def test_a_store_waits_rather_than_keep_more_snapshots_than_were_reserved():
    orders, closed = defaultdict(queue.SimpleQueue), []

    def spawn(work):
        (thread := threading.Thread(target=work, daemon=True)).start()
        return thread

    def keep(at):
        kept.keep(at, lambda: SimpleNamespace(close=lambda: closed.append(at)))

    leg = SimpleNamespace(start=0, resumed=False)
    kept = KeptSnapshots(SimpleNamespace(leg=leg, spawn=spawn, orders=orders.__getitem__), SendRows)
    for at in range(1, MOST_SNAPSHOTS + 1):
        keep(at)
    (waiting := spawn(lambda: keep(MOST_SNAPSHOTS + 1))).join(0.2)
    assert waiting.is_alive()
    orders[DropSnapshots].put(DropSnapshots(through=MOST_SNAPSHOTS + 1, but=[2], saved_at=2))
    waiting.join(30)
    assert (set(closed), kept.saved_at) == ({*range(1, MOST_SNAPSHOTS + 2)} - {2}, 2)


def test_a_host_without_room_for_a_snapshot_says_what_to_do(tmp_path):
    with pytest.raises(RunError, match="data_dir="):
        RowSnapshot({EMBEDDINGS: random_rows(LAYOUT)}, np.ones(73, np.int64), 0, tmp_path / "gone")


def test_a_crash_while_saving_leaves_the_last_checkpoint_and_no_shard_piles_up(tmp_path, monkeypatch):
    for updates in (1, 2, 3):
        save_checkpoint(checkpoint_of(sharded(tmp_path, random_rows(LAYOUT, updates)), updates), tmp_path)
    unsaved, in_use = (sharded(tmp_path, random_rows(LAYOUT, 4)) for _ in range(2))
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(files.np, "savez", lambda file, **_: file.write(b"PK") / 0)
        save_checkpoint(checkpoint_of(unsaved, 4), tmp_path)

    remove_stray_shards(tmp_path, [in_use.matrices])

    assert len([*(tmp_path / "rows").iterdir()]) == 3 * len(LAYOUT.extents) and in_use.is_intact()
    newest = load_checkpoint(tmp_path, [], Progress()).rows
    assert np.array_equal(whole(newest), random_rows(LAYOUT, 3))
    shard = newest.folder / f"{newest.matrices[EMBEDDINGS][7]}.npz"
    content = shard.read_bytes()
    shard.write_bytes(content.replace(newest.read(shard.stem).tobytes(), bytes(48)))
    assert np.array_equal(whole(load_checkpoint(tmp_path, [], Progress()).rows), random_rows(LAYOUT, 2))


def test_rows_are_put_in_another_order_without_being_in_memory_together(tmp_path):
    layout = Layout(part_rows=[9000, 11000], width=256, shard_rows=100)
    values, destinations = random_rows(layout), np.random.default_rng(0).permutation(20000)
    destinations[::7] = -1
    expected = np.zeros((20001, 256), np.float32)
    expected[destinations] = values

    tracemalloc.start()
    pieces = rearranged(np.array_split(values, 77), destinations, layout, tmp_path)
    are_right = [
        np.array_equal(piece, expected[at : at + 100])
        for at, piece in zip(layout.bounds, pieces, strict=False)
    ]
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert are_right == [True] * 200 and peak_bytes < values.nbytes / 4


@pytest.fixture(scope="module")
def shop_in(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    job = load_job(
        None, {"dataset": str(write_shop(folder / "shop")), "data_dir": folder, "embedding_width": 3}
    )
    return lambda parts: Setup(job, None, data_for(job, parts, None, Progress()), Progress())


def test_rows_follow_their_nodes_onto_other_parts_and_through_embeddings_npz(tmp_path, shop_in, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_BYTES", 48)
    three, two = shop_in(3), shop_in(2)

    def by_node(setup, rows):
        nodes = np.concatenate([*map(setup.embeddings.learned.of_part, range(setup.partition.parts))])
        keys = zip(setup.data.ids.type_names(nodes), setup.data.ids.ids(nodes), strict=True)
        return dict(zip(keys, whole(rows).tolist(), strict=True))

    layout, places = three.embeddings.layout, three.embeddings.adopt(None, tmp_path / "rows")
    saved = places.having(places.matrices | sharded(tmp_path, random_rows(layout), layout).matrices)
    moved = two.embeddings.adopt(saved, tmp_path / "rows")
    two.embeddings.save(checkpoint_of(moved, 1), path := tmp_path / "embeddings.npz")

    assert three.embeddings.adopt(saved, tmp_path / "rows") is saved
    assert by_node(two, moved) == by_node(three, saved)
    with np.load(path) as file:
        keys = zip(file["node_types"], file["node_ids"], strict=True)
        assert dict(zip(keys, file["embeddings"].tolist(), strict=True)) == by_node(three, saved)
    assert np.array_equal(whole(three.embeddings.load(path, Progress())), whole(saved))
    path.write_bytes(path.read_bytes().replace(whole(saved)[0].tobytes(), bytes(12)))
    with pytest.raises(InputError, match="missing or damaged"):
        three.embeddings.load(path, Progress())


def test_a_run_whose_checkpoints_cannot_fit_the_disk_is_refused(tmp_path, shop_in, monkeypatch):
    require_room_for_checkpoints(setup := shop_in(2), tmp_path / "not/yet")
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match=r"102 learned embeddings need at least .* --out"):
        require_room_for_checkpoints(setup, tmp_path / "not/yet")
