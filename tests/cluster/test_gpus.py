"""The choice of GPUs, as a function of what was probed. No test here runs CUDA."""

from typing import NamedTuple

import pytest

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.probing.gpus import cards_to_try, choose_cards, explain_choices
from dgtp_launch.spec.control.requests import Gpus, GpuTrial, TryGpus
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import Host, loopback_hosts
from dgtp_launch.spec.job import Job
from tests.cluster.stand_ins import without_torch

OLD = "CUDA error: no kernel image is available for execution on the device"


class Probed(NamedTuple):
    host: Host
    seen: Gpus
    cards: list[GpuTrial]


def probed(count, broken=(), found=None, machine=None, host=None, **settings):
    cards = [
        GpuTrial(problem=OLD if index in broken else "", uuid=f"{machine}{index}" if machine else "")
        for index in range(count)
    ]
    host = host or Host.model_validate({"host": "a", "name": "a", **settings})
    return Probed(host, Gpus(count=count, **found or {}), cards)


def choices(*machines, device="auto"):
    hosts, seen, cards = map(list, zip(*machines, strict=True))
    tried = zip(cards, cards_to_try(hosts, seen, device), strict=True)
    return choose_cards(hosts, seen, [{n: its[n] for n in numbers} for its, numbers in tried], device)


def ids(*machines, device="auto"):
    return [list(choice.cards) for choice in choices(*machines, device=device)]


def notes(one, device):
    return explain_choices({"a": choices(one, device=device)[0]}, device)


@pytest.mark.parametrize(
    ("one", "device", "tried", "chosen"),
    [
        (probed(3), "auto", [0, 1, 2], [0, 1, 2]),
        (probed(3, broken=[0]), "auto", [0, 1, 2], [1, 2]),
        (probed(3, broken=[0], gpus=1), "auto", [0, 1, 2], [1]),
        (probed(3, gpus=0), "auto", [], []),
        (probed(4, gpu_ids="3,1"), "auto", [3, 1], [3, 1]),
        (probed(2, found={"visible": "5, 2"}), "auto", [0, 1], [0, 1]),
        (probed(2, found={"visible": "5, 2"}, gpu_ids="2"), "auto", [1], [1]),
        (probed(2), "cuda", [0, 1], [0, 1]),
        (probed(2, gpus=4), "cpu", [], []),
    ],
)
def test_which_cards_are_tried_and_used(one, device, tried, chosen):
    assert cards_to_try([one.host], [one.seen], device) == [tried]
    assert ids(one, device=device) == [chosen]


@pytest.mark.parametrize(
    ("one", "device", "words"),
    [
        (probed(2, broken=[1]), "cuda", f"cuda:1 cannot be used: {OLD}"),
        (probed(0), "cuda", "--device cuda needs a GPU"),
        (probed(0, found={"cuda_build": False}, gpus=1), "auto", "built without CUDA"),
        (probed(2, gpu_ids="2"), "auto", "GPU 2 in gpu_ids=, but its torch sees 0, 1"),
        (probed(2, found={"visible": "2,3"}, gpu_ids="0"), "auto", "CUDA_VISIBLE_DEVICES is '2,3'"),
    ],
)
def test_refusals(one, device, words):
    with pytest.raises(InputError, match=words):
        notes(one, device)


def test_cuda_allows_hosts_without_a_card_and_a_broken_card_that_is_not_needed():
    assert ids(probed(0), probed(2, broken=[0], gpus=1), device="cuda") == [[], [1]]


def test_no_card_is_claimed_twice():
    assert ids(*(probed(4, host=host) for host in loopback_hosts())) == [[0, 3], [1], [2]]
    assert ids(*(probed(1, host=host) for host in loopback_hosts())) == [[0], [], []]
    one_machine = [
        probed(3, machine="m", gpus=1),
        probed(3, machine="m"),
        probed(3, machine="m", gpu_ids="0"),
    ]
    assert ids(*one_machine, probed(1, machine="n")) == [[1], [2], [0], [0]]


def test_auto_says_why_it_falls_back_to_the_cpu_and_is_otherwise_silent():
    broken = f"GPUs on a: cuda:0 cannot be used: {OLD}."
    assert notes(probed(1, broken=[0]), "auto") == [broken, "Training on the CPU."]
    assert notes(probed(2, broken=[0]), "auto") == [broken]
    assert (
        "built without CUDA" in notes(probed(0, found={"has_driver": True, "cuda_build": False}), "auto")[0]
    )
    assert notes(probed(0), "auto") == notes(probed(2), "auto") == notes(probed(2), "cpu") == []


FATAL_FIRST_TRIAL = """
    def run_task(fd, _):
        import os
        from dgtp_launch.spec.control.requests import GpuTrial
        from dgtp_launch.spec.control.wire import Wire
        if (wire := Wire(fd, fd)).receive().index == 0:
            os.kill(os.getpid(), 9)
        wire.send(GpuTrial(problem=""))
        wire.finish(10)
    sys.modules["dgtp_launch.tasks.main"].run_task = run_task
"""


def test_each_card_is_tried_in_a_child_whose_death_harms_no_other(tmp_path, monkeypatch):
    with (without_torch(tmp_path) / "sitecustomize.py").open("a") as file:
        file.write(FATAL_FIRST_TRIAL)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with Cluster(loopback_hosts()[:1], Job()) as cluster:
        (reply,) = cluster.ask_all(TryGpus(indexes=[0, 1]))
    crashed = "Python crashed or hung while it ran a kernel there"
    assert [trial.problem.rstrip(".") for trial in reply.trials] == [crashed, ""]
