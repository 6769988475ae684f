import socket

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from dgtp_launch.tasks.transport.channel import ROWS, SharedMemoryChannel
from dgtp_launch.tasks.transport.compression import CompressedChannel

SLOTS = 2
ANY_ARRAY = arrays.arrays(
    st.sampled_from(["float16", "float32", "float64", "int32", "uint8", "bool"]),
    arrays.array_shapes(min_dims=1, max_dims=2, min_side=0, max_side=40) | st.just((70, 61)),
)
ANY_MESSAGE = st.dictionaries(st.sampled_from([ROWS, "nodes", "after"]), ANY_ARRAY)


def contents(message):
    return [(name, array.dtype, array.shape, array.tobytes()) for name, array in message.items()]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(ANY_MESSAGE, min_size=1, max_size=5))
def test_messages_arrive_bit_for_bit_and_outlive_the_next_one(messages):
    near, far = socket.socketpair()
    with near, far:
        sender, receiver = (CompressedChannel(SharedMemoryChannel("", SLOTS, s), SLOTS) for s in (near, far))
        received = []
        for number, message in enumerate(messages):
            sender.send(number, message)
            received.append(receiver.receive())
            for iteration, arrived in received[-SLOTS:]:
                assert contents(arrived) == contents(messages[iteration])
        assert [each.iteration for each in received] == list(range(len(messages)))


def test_dense_rows_shrink_by_their_exponents_and_sparse_rows_by_their_zeros():
    dense = np.random.default_rng(0).standard_normal((1000, 100), np.float32)
    for rows, most in ((dense, 0.86), (dense * (dense > 2.3).astype(np.float32) + 0, 0.1)):
        near, far = socket.socketpair()
        with near, far:
            carrier = SharedMemoryChannel("", 1, near)
            CompressedChannel(carrier, 1).send(0, {ROWS: rows})
            assert carrier.buffer_bytes < most * rows.nbytes
