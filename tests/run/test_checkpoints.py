import numpy as np
import pytest

from dgtp_launch.run.checkpoints.files import Checkpoint, load_checkpoint, save_checkpoint
from dgtp_launch.run.checkpoints.history import History
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import TensorInfo
from dgtp_launch.spec.progress import Progress


def save(folder, updates):
    history = History(batches="b", feature_width=1, classes=2, updates=updates)
    save_checkpoint(Checkpoint(history, {"parameters": np.full(3000, updates, np.float32)}), folder)
    return folder / f"{updates:09d}.npz"


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path):
    first, second, third = (save(tmp_path, updates) for updates in (1, 2, 3))
    assert not first.exists()
    flip_a_byte(third)
    assert (load_checkpoint(tmp_path, [], Progress()).state["parameters"] == 2).all()
    second.write_bytes(second.read_bytes()[:100])
    with pytest.raises(InputError, match=r"Every checkpoint in .* is damaged"):
        load_checkpoint(tmp_path, [], Progress())


def test_loading_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.savez(tmp_path / "1.npz", history=np.array([Payload()]), state=np.zeros((3, 1), "f"), best_values=[])
    with pytest.raises(InputError, match="damaged"):
        load_checkpoint(tmp_path, [], Progress())
    assert not (tmp_path / "ran").exists()


def test_format_1s_one_array_is_taken_apart_by_name(tmp_path):
    history = b'{"version": 1, "batches": "b", "feature_width": 1, "classes": 2, "open_nodes": 7}'
    rows = np.array([[1, 2, 3, 4.0000005], [5, 6, 7, 0], [8, 9, 10, 0]], "f")
    np.savez(tmp_path / "1.npz", history=np.frombuffer(history, np.uint8), state=rows, best_values=-rows[0])
    tensors = [
        TensorInfo(name="frozen", shape=(1,), dtype="float32", trained=False),
        TensorInfo(name="weight", shape=(1, 2), dtype="float32", trained=True),
        TensorInfo(name="count", shape=(), dtype="int64", trained=False),
    ]

    save_checkpoint(load_checkpoint(tmp_path, tensors, Progress()), tmp_path / "again")
    loaded = load_checkpoint(tmp_path / "again", tensors, Progress())

    moments = {"first_moment": [6, 7], "second_moment": [9, 10]}
    state = {"parameters": [2, 3], "buffer/frozen": [1], "buffer/count": 4}
    assert {name: array.tolist() for name, array in loaded.state.items()} == state | moments
    assert (loaded.best["parameters"].tolist(), loaded.history.open_examples) == ([-2, -3], 7)
    with pytest.raises(InputError, match="does not fit this model"):
        load_checkpoint(tmp_path, tensors[1:], Progress())
