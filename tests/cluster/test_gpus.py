"""The choice of GPUs, against stand-ins. No test here runs CUDA."""

import pytest

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.probing import probe as probe_module
from dgtp_launch.cluster.probing.gpus import choose_gpus
from dgtp_launch.cluster.probing.probe import probe, resources_of
from dgtp_launch.spec.control.requests import CountGpus, Gpus, GpuTrial, GpuTrials, TryGpu, TryGpus
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import Host, loopback_hosts
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress
from tests.cluster.stand_ins import Agent, without_torch

OLD = "CUDA error: no kernel image is available for execution on the device"


def agent(count, broken=(), found=None, machine=None, host=None, **settings):
    host = host or Host.model_validate({"host": "a", "name": "a", **settings})

    def answer(request):
        if isinstance(request, CountGpus):
            return Gpus(count=count, **found or {})
        return GpuTrials(
            trials=[
                GpuTrial(problem=OLD if index in broken else "", uuid=f"{machine}{index}" if machine else "")
                for index in request.indexes
            ]
        )

    return Agent(host, answer)


def ids(*agents, device="auto"):
    return [list(choice.cards) for choice in choose_gpus(list(agents), device)]


@pytest.mark.parametrize(
    ("one", "tried", "chosen"),
    [
        (agent(3), [0, 1, 2], [0, 1, 2]),
        (agent(3, broken=[0]), [0, 1, 2], [1, 2]),
        (agent(3, broken=[0], gpus=1), [0, 1, 2], [1]),
        (agent(3, gpus=0), [], []),
        (agent(4, gpu_ids="3,1"), [3, 1], [3, 1]),
        (agent(2, found={"visible": "5, 2"}), [0, 1], [0, 1]),
        (agent(2, found={"visible": "5, 2"}, gpu_ids="2"), [1], [1]),
    ],
)
def test_which_cards_are_tried_and_used(one, tried, chosen):
    assert ids(one) == [chosen]
    assert one.asked[-1].indexes == tried


def test_cpu_tries_nothing():
    assert ids(one := agent(2, gpus=4), device="cpu") == [[]]
    assert not any(isinstance(request, TryGpus) for request in one.asked)


@pytest.mark.parametrize(
    ("one", "device", "words"),
    [
        (agent(2, broken=[1]), "cuda", f"cuda:1 cannot be used: {OLD}"),
        (agent(0, found={"cuda_build": False}, gpus=1), "auto", "built without CUDA"),
        (agent(2, gpu_ids="2"), "auto", "GPU 2 in gpu_ids=, but its torch sees 0, 1"),
        (agent(2, found={"visible": "2,3"}, gpu_ids="0"), "auto", "CUDA_VISIBLE_DEVICES is '2,3'"),
    ],
)
def test_refusals(one, device, words):
    with pytest.raises(InputError, match=words):
        ids(one, device=device)


def test_cuda_allows_hosts_without_a_card_and_a_broken_card_that_is_not_needed():
    assert ids(agent(0), agent(2, broken=[0], gpus=1), device="cuda") == [[], [1]]


def test_no_card_is_claimed_twice():
    assert ids(*(agent(4, host=host) for host in loopback_hosts())) == [[0, 3], [1], [2]]
    assert ids(*(agent(1, host=host) for host in loopback_hosts())) == [[0], [], []]
    one_machine = [agent(3, machine="m", gpus=1), agent(3, machine="m"), agent(3, machine="m", gpu_ids="0")]
    assert ids(*one_machine, agent(1, machine="n")) == [[1], [2], [0], [0]]


def test_a_driver_that_torch_cannot_use_is_mentioned():
    (choice,) = choose_gpus([agent(0, found={"has_driver": True, "cuda_build": False})], "auto")
    assert "built without CUDA" in choice.note


# The real errand, under a torch whose cards are sound, too old, fatal, and wrong.
FOUR_CARDS = """
    import os, numpy
    def ones(*shape, device):
        if device == "cuda:1":
            raise RuntimeError(OLD + "\\nFor debugging consider passing CUDA_LAUNCH_BLOCKING=1")
        if device == "cuda:2":
            os.kill(os.getpid(), 9)
        return numpy.ones(shape) * (1 if device == "cuda:0" else 0)
    def run_task(fd, _):
        from dgtp_launch.spec.control.wire import Wire
        from dgtp_launch.tasks.gpus import try_gpu
        (wire := Wire(fd, fd)).send(try_gpu(wire.receive()))
        wire.finish(10)
    torch.device, torch.ones, sys.modules["dgtp_launch.tasks.main"].run_task = str, ones, run_task
    torch.cuda.device_count = lambda: 4
    torch.cuda.get_device_properties = lambda _: types.SimpleNamespace(uuid="sound")
"""


def test_each_card_is_tried_in_a_child_whose_death_harms_no_other(tmp_path, monkeypatch):
    with (without_torch(tmp_path) / "sitecustomize.py").open("a") as file:
        file.write(FOUR_CARDS.replace("OLD", repr(OLD)))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with Cluster(loopback_hosts()[:1], Job()) as cluster:
        (choice,) = choose_gpus(cluster.agents, "auto")
    assert choice.cards == {0: "sound"}
    assert choice.note == (
        f"cuda:1 cannot be used: {OLD}. cuda:2 cannot be used: Python crashed or hung while it ran a kernel "
        "there. cuda:3 cannot be used: it computed a wrong product."
    )


def test_auto_falls_back_and_says_why_and_cuda_refuses(monkeypatch):
    notes, progress = [], Progress()
    progress.note = notes.append
    with Cluster(loopback_hosts()[:1], Job()) as cluster:
        with pytest.raises(InputError, match="--device cuda needs a GPU"):
            probe(cluster, progress, "cuda")
        stand_in = agent(1, broken=[0])
        monkeypatch.setattr(probe_module, "choose_gpus", lambda _, device: choose_gpus([stand_in], device))
        assert resources_of(probe(cluster, progress))[0].gpus == 0
        assert notes == [f"GPUs on local-0: cuda:0 cannot be used: {OLD}.", "Training on the CPU."]
        stand_in = agent(2)
        assert resources_of(probe(cluster, progress, "cuda"))[0].gpus == 2


def test_the_installed_torch_reports_a_card_that_is_not_there():
    from dgtp_launch.tasks.errands import run_errand

    trial = run_errand(TryGpu(index=99))
    assert isinstance(trial, GpuTrial)
    assert "CUDA" in trial.problem or "NVIDIA" in trial.problem
