"""Which of the profiled iterations the planner leaves out, with made-up volumes."""

from types import SimpleNamespace

import pytest

from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.placement.profile import _cold_iterations
from dgtp_launch.spec.leg import EVALUATION, Span


@pytest.mark.parametrize(
    ("missed", "cold"),
    [
        ([100, 70, 40, 20, 8, 1, 0, 0, 0, 0, 0, 0], 5),
        ([100, 80, 65, 61, 60, 59, 60, 61, 60, 60, 59, 60], 3),
        ([100] * 12, 0),
        ([0] * 12, 0),
    ],
    ids=["a cache of all rows", "a small cache", "no cache", "one host"],
)
def test_the_warm_up_lasts_until_the_caches_have_filled(missed, cold):
    recording = Recording(SimpleNamespace(start=7, traced_iterations=len(missed)), [], None, None)
    recording.update_times = [0.0] * len(missed)
    recording.spans.append(Span("sampler-0", "features", EVALUATION, 0, 0, size_bytes=10**6))
    for iteration, percent in enumerate(missed, 7):
        wanted = 100 if iteration == 9 else 1000  # an epoch's short last batch
        recording.volumes["features", "store-1", "sampler-0"][iteration] = wanted
        fetched = wanted * percent // 100
        recording.spans.append(Span("sampler-0", "features", iteration, 0, 0, size_bytes=fetched))
    assert _cold_iterations(recording) == cold
