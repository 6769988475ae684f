import numpy as np
import pytest

from dgtp_launch.tasks.state.patches import as_patch, patched


@pytest.mark.parametrize(
    ("length", "changed", "sent"),
    [(0, [], 0), (9, [3], 9), (4096, [], 0), (4100, [5, 3000, 4099], 2052), (2050, [0, 1024], 2050)],
)
@pytest.mark.parametrize("from_zeros", [False, True])
def test_only_the_blocks_that_differ_are_sent_and_the_vector_arrives_whole(length, changed, sent, from_zeros):
    known = np.arange(length, dtype="f") * (not from_zeros)
    vector = known.copy()
    vector[changed] = [np.nan, -1, -2][: len(changed)]
    message = as_patch("v", vector, None if from_zeros else known)
    assert len(message["v"]) == sent
    assert np.array_equal(patched("v", message, known), vector, equal_nan=True)
