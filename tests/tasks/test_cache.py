import os

import numpy as np

from dgtp_launch.spec.rows import RowFormat
from dgtp_launch.tasks.batches.cache import FeatureCache, create_cache
from tests.partitions import outline


def test_admitted_rows_are_shared_once_offered():
    """Two parts, each with three nodes of a narrow type and then two of a wide one."""
    partition, dtype = outline([0, 3, 5, 8, 10], widths=[1, 3]), np.dtype(np.float16)
    rows = np.arange(30, dtype=dtype).reshape(10, 3)
    fd = create_cache(np.arange(10) % 2 == 0, partition, form := RowFormat(dtype, [1, 3]))
    writer, reader = (FeatureCache(fd, partition, form) for _ in range(2))
    assert not reader.holds(np.arange(10)).any()

    writer.offer(0, narrow := np.array([0, 1, 6]), rows[narrow, :1])
    writer.offer(1, wide := np.array([3, 4, 8]), rows[wide])

    assert np.flatnonzero(reader.holds(np.arange(10))).tolist() == [0, 4, 6, 8]
    for node_type, nodes, width in ((0, [6, 0], 1), (1, [8, 4], 3)):
        reader.read(node_type, np.array(nodes), found := np.empty((2, width), dtype))
        assert np.array_equal(found, rows[nodes, :width])
    os.close(fd)
