"""The parts' shares of the splits, and the examples that samplers get from them."""

import hashlib
import io
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from dgtp_launch.data.arrays import write_array
from dgtp_launch.data.shares import SplitShares
from dgtp_launch.learning.objectives import OBJECTIVES
from dgtp_launch.learning.order import global_batch, workers_piece
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.schedule import Schedule
from dgtp_launch.tasks.batches.examples import ExampleFeed, examples_for
from tests.partitions import outline

BOUNDARIES = [0, 300, 310, 700, 1000]
RANDOM = np.random.default_rng(0)


def nodes(count):
    """The second part has none."""
    return np.sort(RANDOM.choice(np.r_[:300, 310:1000], count, replace=False)).astype(np.int32)


def pairs(count):
    return RANDOM.integers(1000, size=(count, 2), dtype=np.int32)


def edges(count):
    return np.column_stack([nodes(count), pairs(count)[:, 0]])


LABELLED = {f"{split}_ids": nodes(count) for split, count in zip(SPLITS, (500, 3, 0), strict=True)}
LABELLED |= {f"{s}_labels": RANDOM.random((len(LABELLED[f"{s}_ids"]), 3)) for s in SPLITS}
LINKS = {"train_edges": edges(500), "valid_edges": edges(300), "test_edges": edges(2)}
KINDS = {
    "labels": LABELLED,
    "negatives": LINKS | {"valid_negatives": pairs(777), "test_negatives": pairs(5)},
    "rivals": LINKS | {"valid_rivals": pairs(600).reshape(300, 4), "test_rivals": pairs(4).reshape(2, 4)},
}


def stored(arrays, folder):
    files = {name: write_array(array, folder / f"{name}.npy") for name, array in arrays.items()}
    return outline(BOUNDARIES).model_copy(update={"files": files})


def received(shares, part):
    found = {}
    for name, (excerpt, file) in shares.files[part].items():
        content = b"".join(excerpt.chunks(1000))
        assert (len(content), hashlib.sha256(content).hexdigest()) == (file.size_bytes, file.sha256)
        assert all(b"".join(excerpt.chunks(1000, done)) == content[done:] for done in (50, 130, len(content)))
        found[name.removeprefix(f"part{part}/")] = np.load(io.BytesIO(content))
    assert shares.size_bytes(part) == sum(file.size_bytes for _, file in shares.files[part].values())
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_each_row_that_hosts_need_is_in_one_share(tmp_path, kind):
    shares = SplitShares(stored(arrays := KINDS[kind], tmp_path), tmp_path)
    held = [received(shares, part) for part in range(4)]
    assert set(arrays) - set(held[0]) == ({"valid_labels", "test_labels"} if kind == "labels" else set())
    for name in held[0]:
        assert np.array_equal(np.concatenate([each[name] for each in held]), arrays[name])
    for part, own in enumerate(held):
        firsts = own["train_ids"] if kind == "labels" else own["train_edges"][:, 0]
        assert (np.searchsorted(BOUNDARIES, firsts, "right") - 1 == part).all()


@pytest.mark.parametrize("train_nodes", ["local", "random"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sampler_gets_from_the_stores_what_the_whole_arrays_hold(tmp_path, kind, train_nodes):
    partition = stored(arrays := KINDS[kind], tmp_path)
    job = load_job(None, {"task": "regress" if kind == "labels" else "link", "train_nodes": train_nodes})
    data = TrainingData(content="", nodes=1000, feature_width=1, classes=3, arrays=list(arrays))
    shares, rounds = SplitShares(partition, tmp_path), []
    whole, *stores = (
        OBJECTIVES[job.task](job, data, partition, each.__getitem__)
        for each in (arrays, *(received(shares, part) for part in range(4)))
    )
    holders = {split: whole.holders(split, shares.offsets) for split in SPLITS}

    def exchange(asked, _):
        rounds.append(asked)
        return {part: examples_for(SimpleNamespace(objective=stores[part]), asked[part]) for part in asked}

    schedule = Schedule({split: whole.count(split) for split in SPLITS}, 50, [1, 0, 3], seed=0)
    steps = [*schedule.training_steps(3, 40), *schedule.evaluation_steps("test", 0)]
    offsets = np.searchsorted(whole.training_nodes(), BOUNDARIES).tolist()
    for worker in range(3):
        leg = SimpleNamespace(job=job, schedule=schedule, holders=holders, former_order=None, iteration_of=id)
        leg.shape = SimpleNamespace(worker_of=lambda task: task)
        context = SimpleNamespace(leg=leg, objective=whole, task=SimpleNamespace(number=worker))
        fed = ExampleFeed(context, SimpleNamespace(exchange=exchange)).of(iter(steps))
        for step, given in zip(steps, fed, strict=True):
            if step.split == "train":
                batch = global_batch(schedule, step, offsets)
                positions = workers_piece(schedule, step, batch, worker, train_nodes)
                hidden = None if kind == "labels" else {"edges": arrays["train_edges"][batch]}
                np.testing.assert_equal(given.whole_batch, hidden)
            else:
                positions = np.arange(whole.count(step.split))[schedule.evaluated(step, worker)]
            np.testing.assert_equal(
                (given.positions, given.rows), (positions, whole.rows(step.split, positions))
            )
    assert len(rounds) < 3 * len(steps) / 8

    for part, store in enumerate(stores):  # as a predictor goes through its share
        own = np.arange(holders["valid"].count(part))
        expected = whole.subjects("valid", holders["valid"].in_split(part, own))
        assert np.array_equal(store.subjects("valid", own), expected)
    assert sum(map(holders["valid"].count, range(4))) == whole.count("valid")


def test_a_damaged_array_is_named_and_sound_ones_are_read_once(tmp_path):
    partition, path = stored(LABELLED, tmp_path), tmp_path / "train_labels.npy"
    sound = path.read_bytes()
    path.write_bytes(sound[:-8] + bytes(8))
    with pytest.raises(InputError, match=r"damaged: .*train_labels\.npy"):
        _ = SplitShares(partition, tmp_path).files

    path.write_bytes(sound)
    (tmp_path / "shares.json").write_text("[")
    first = SplitShares(partition, tmp_path).files
    path.write_bytes(sound[:-8] + bytes(8))  # now it is the host that finds the checksum wrong
    assert SplitShares(partition, tmp_path).files == first


def test_cutting_holds_no_array_in_memory(tmp_path):
    links = np.arange(1000, dtype=np.int32).repeat(8000).reshape(-1, 2)
    shares = SplitShares(stored({"train_edges": links}, tmp_path), tmp_path)
    tracemalloc.start()
    sizes = [file.size_bytes for files in shares.files for _, file in files.values()]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sizes == pytest.approx(np.diff(BOUNDARIES) * 32000, abs=200)
    assert peak_bytes < links.nbytes / 6
