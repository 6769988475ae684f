import os

import numpy as np

from dgtp_launch.tasks.batches.cache import FeatureCache, create_cache


def test_admitted_rows_are_shared_once_offered():
    rows = np.arange(30, dtype=np.float16).reshape(10, 3)
    fd = create_cache(np.arange(10) % 2 == 0, row_bytes=6)
    writer, reader = (FeatureCache(fd, 10, rows.dtype, 3) for _ in range(2))
    assert not reader.holds(np.arange(10)).any()

    writer.offer(np.arange(5), rows[:5])

    assert np.flatnonzero(reader.holds(np.arange(10))).tolist() == [0, 2, 4]
    reader.read(np.array([4, 0]), found := np.empty((2, 3), np.float16))
    assert np.array_equal(found, rows[[4, 0]])
    os.close(fd)
