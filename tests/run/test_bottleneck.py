"""The bottleneck that a run names, from measurements of iterations that take one second."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from dgtp_launch.run.legs.bottleneck import measured_bottleneck
from dgtp_launch.spec.planning.resources import HostResources

ITERATIONS, LINK, CORES = 10, 1000, 2
WORKER = SimpleNamespace(name="worker-0")


def named(sent=0.1, received=0.1, cpu=0.1, step=0.1, checkpoints=0.0, pace=1.0, **host):
    """Each figure is a busy share of host b, which has the worker and the server. Host a has half of it."""
    rates = {"in_bytes_per_second": LINK, "out_bytes_per_second": LINK}
    hosts = [HostResources(name=name, cpus=CORES, memory_bytes=1, **rates, **host) for name in "ab"]
    uses = [
        SimpleNamespace(
            sent_bytes_per_iteration=share * sent * LINK,
            received_bytes_per_iteration=share * received * LINK,
            cpu_seconds_per_iteration=share * cpu * CORES,
        )
        for share in (0.5, 1)
    ]
    leg = SimpleNamespace(
        tasks_on=lambda index: [[], ["worker-0", "ps-0"]][index],
        shape=SimpleNamespace(tasks=lambda role: [WORKER]),
        gpus={},
        threads={"worker-0": 1},
    )
    recording = SimpleNamespace(
        leg=leg,
        seconds_per_iteration=lambda: pace,
        reported_bytes=Counter({"ps-0": checkpoints * LINK * ITERATIONS}),
        update_times=range(ITERATIONS),
        cpu_seconds=lambda: {"worker-0": np.full(ITERATIONS, step)},
    )
    return measured_bottleneck(SimpleNamespace(recording=recording, hosts=hosts), uses)


@pytest.mark.parametrize(
    ("measured", "words"),
    [
        ({"sent": 0.9}, "The link out of b is busy 90%"),
        ({"received": 0.7, "cpu": 0.65}, "The link into b is busy 70%"),
        ({"cpu": 0.85, "sent": 0.8}, "The CPU cores of b are busy 85%"),
        ({"cpu": 0.6, "machine": "one", "machine_cpus": CORES}, "the machine that runs a are busy 90%"),
        ({"step": 0.95}, "The step of worker-0 keeps it busy 95%"),
        ({"cpu": 0.4}, "No link or CPU is full: the CPU cores of b are busy the most, 40%"),
        ({"sent": 0.7, "checkpoints": 0.25, "cpu": 0.85}, "The link out of b is busy 95%"),
        ({"checkpoints": 0.9, "cpu": 0.2}, "out of b, mostly with checkpoints and results, is busy 100%"),
        ({"checkpoints": 0.9, "cpu": 0.9}, "The CPU cores of b are busy 90%"),
        ({"checkpoints": 0.9, "cpu": 0.7, "runs_launcher": True}, "The CPU cores of b are busy 70%"),
    ],
)
def test_what_sets_the_pace_is_named(measured, words):
    assert words in named(**measured)


def test_a_stretch_too_short_for_a_pace_names_nothing():
    assert named(pace=None) is None
