import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from dgtp_launch.learning.order import global_batch, workers_piece
from dgtp_launch.spec.schedule import Schedule, Step

SHARES = st.lists(st.floats(0.05, 1), min_size=1, max_size=9)


def schedule_of(train, batch, shares, valid=0):
    return Schedule({"train": train, "valid": valid, "test": 0}, batch, shares, seed=0)


@given(
    st.lists(st.integers(0, 200), min_size=1, max_size=5).filter(lambda sizes: sum(sizes) > 1),
    st.integers(2, 200),
    SHARES,
    st.sampled_from(["local", "random"]),
)
@example([2000, 2097, 0], 4096, [1] * 4, "local")
@example([8, 8, 9], 24, [1] * 3, "local")
def test_every_example_is_used_once_an_epoch_and_never_alone(sizes, batch, shares, train_nodes):
    schedule, offsets = schedule_of(sum(sizes), batch, shares), np.cumsum([0, *sizes]).tolist()
    length, used = schedule.iterations_per_epoch, []
    for step in schedule.training_steps(length, 2 * length):
        whole = global_batch(schedule, step, offsets)
        pieces = [workers_piece(schedule, step, whole, worker, train_nodes) for worker in range(len(shares))]
        assert 1 not in map(len, pieces)
        assert len(whole) <= batch + 1
        used += np.concatenate(pieces).tolist()
    assert sorted(used) == list(range(sum(sizes)))


def test_a_local_piece_lies_in_one_part_and_a_random_one_in_all():
    schedule, offsets, step = (
        schedule_of(4000, 400, [1] * 4),
        [0, 1000, 2000, 3000, 4000],
        Step("train", 0, 3),
    )
    whole = global_batch(schedule, step, offsets)
    assert set(workers_piece(schedule, step, whole, 2, "local") // 1000) == {2}
    assert set(workers_piece(schedule, step, whole, 2, "random") // 1000) == {0, 1, 2, 3}


@given(st.integers(0, 3000), SHARES)
def test_evaluation_takes_every_example_once(valid, shares):
    schedule = schedule_of(10, 10, shares, valid)
    ranges = [
        range(valid)[schedule.evaluated(step, worker)]
        for worker in range(len(shares))
        for step in schedule.evaluation_steps("valid", 0)
    ]
    assert [position for each in ranges for position in each] == list(range(valid))


def test_epochs_differ_and_validation_follows_each():
    schedule = schedule_of(40, 20, [1, 1], valid=5)
    first, second = (global_batch(schedule, Step("train", epoch, 0), [0, 40]) for epoch in (0, 1))
    assert first.tolist() != second.tolist()
    splits = [step.split for step in schedule.training_steps(1, 5)]
    assert splits == ["train", "valid", "train", "train", "valid", "train"]
