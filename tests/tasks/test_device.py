"""The GPU's side, with stand-ins for CUDA. None of it has run on a card."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import torch

from dgtp_launch.cluster.faults import describe_fault
from dgtp_launch.run.legs import builder
from dgtp_launch.spec.planning.resources import Demand
from dgtp_launch.tasks import device
from dgtp_launch.tasks.context import failure_of


def test_a_batch_is_copied_from_pinned_memory_on_its_own_stream_and_awaited_only_at_its_step(monkeypatch):
    fake, streams = Mock(device=torch.device), []

    @contextmanager
    def using(stream):
        streams.append(stream)
        yield

    fake.cuda.device = fake.cuda.stream = using
    monkeypatch.setattr(device, "torch", fake)
    copier, computing, pinned = fake.cuda.Stream(), fake.cuda.current_stream(), fake.from_numpy().pin_memory()

    arrived = device.Gpu(3).upload({"rows": np.ones(2)})

    fake.cuda.set_device.assert_called_once_with(3)
    pinned.to.assert_called_once_with(torch.device("cuda:3"), non_blocking=True)
    assert copier in streams
    computing.wait_event.assert_not_called()
    arrived()["rows"].record_stream.assert_called_once_with(computing)
    computing.wait_event.assert_called_once_with(copier.record_event())


def test_workers_get_the_cards_that_their_host_may_use(monkeypatch):
    monkeypatch.setattr(builder, "demands_of", lambda _: {"worker": Demand(gpus=1)})

    class Host:
        gpu_ids = property(lambda _: [1, 3])

    site, placement = (
        SimpleNamespace(setup=None, hosts=[Host(), Host()]),
        {"worker-0": 1, "worker-1": 1, "worker-2": 0},
    )
    assert builder._gpus(site, placement, None) == {"worker-0": 1, "worker-1": 3, "worker-2": 1}


def test_a_gpus_lack_of_memory_gets_advice_of_its_own():
    def advice(error):
        failure = failure_of(error).model_copy(update={"task": "worker-0"})
        return str(describe_fault(failure, SimpleNamespace(placement={"worker-0": 0}), ["a"], "now"))

    on_gpu = advice(torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"))
    assert ("GPU memory" in on_gpu, "--fanout" in on_gpu, "--cache" in on_gpu) == (True, True, False)
    assert "--cache" in advice(MemoryError())
