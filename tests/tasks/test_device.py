"""What a task does with its device, as far as that runs without a card."""

from types import SimpleNamespace

import numpy as np
import torch

from dgtp_launch.cluster.faults import describe_fault
from dgtp_launch.run.legs import builder
from dgtp_launch.spec.control.requests import GpuTrial, TryGpu
from dgtp_launch.spec.planning.resources import Demand
from dgtp_launch.tasks.context import failure_of
from dgtp_launch.tasks.device import Device
from dgtp_launch.tasks.errands import run_errand
from dgtp_launch.tasks.gpus import try_device


def test_on_the_cpu_a_batch_is_not_copied():
    rows = np.ones(2)
    assert np.shares_memory(Device().upload({"rows": rows})()["rows"].numpy(), rows)


def test_the_trial_passes_a_device_that_computes_and_reports_a_card_that_is_not_there():
    assert try_device(torch.device("cpu")) == GpuTrial(problem="", uuid="")
    problem = run_errand(TryGpu(index=99)).problem
    assert "CUDA" in problem or "NVIDIA" in problem
    assert "\n" not in problem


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
