from hypothesis import example, given
from hypothesis import strategies as st

from dgtp_launch.spec.schedule import Schedule


@given(st.integers(1, 600), st.integers(1, 9), st.integers(1, 80), st.sampled_from(["local", "random"]))
@example(4097, 4, 1024, "local")
def test_every_training_node_is_used_once_an_epoch(nodes, workers, batch_size, train_nodes):
    schedule = Schedule({"train": nodes, "valid": 0, "test": 0}, workers, batch_size, 0, train_nodes)
    length = schedule.iterations_per_epoch
    shares = [schedule.share("train", 1, worker) for worker in range(workers)]
    steps = [
        [schedule.batch(step, s) for s in shares] for step in schedule.training_steps(length, 2 * length)
    ]
    assert sorted(node for batches in steps for batch in batches for node in batch) == list(range(nodes))
    assert all(0 < max(map(len, batches)) <= batch_size for batches in steps)


def test_epochs_differ_and_validation_follows_each():
    schedule = Schedule({"train": 40, "valid": 5, "test": 0}, 2, 10, 0, "local")
    assert schedule.share("train", 0, 1).tolist() != schedule.share("train", 1, 1).tolist()
    assert [step.split for step in schedule.training_steps(1, 5)] == [
        "train",
        "valid",
        "train",
        "train",
        "valid",
        "train",
    ]
