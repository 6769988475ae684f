"""Trying the model on the hosts, before anything is staged."""

from concurrent.futures import FIRST_EXCEPTION, wait
from dataclasses import replace

from dgtp_launch.cluster.probing.gpus import GpuChoice
from dgtp_launch.cluster.probing.hosts import ProbedHost
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.legs import TryModel
from dgtp_launch.spec.control.requests import Preload
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelCode, ModelTraits

_SILENCES = 3


def preload(code: ModelCode | None, hosts: list[ProbedHost]) -> None:
    """The hosts import the model's libraries while the launcher goes on."""
    for host in hosts if code and code.libraries else ():
        assert code
        host.agent.send(Preload(modules=code.libraries))


def try_model(setup: Setup, hosts: list[ProbedHost]) -> ModelTraits:
    """A host on whose GPUs the model cannot run is left with its CPU."""
    # A user's model depends on what each host has installed. Ours is the same everywhere.
    trying = ([host for host in hosts if host.agent.host.slots != 0] or hosts) if setup.code else hosts[:1]
    slow_seconds = _SILENCES * setup.job.silence_seconds
    with setup.progress.bar("Trying the model"):
        replies = [host.agent.call(TryModel(model=setup.model, slow_seconds=slow_seconds)) for host in trying]
        done, waiting = wait(replies, slow_seconds + 1, FIRST_EXCEPTION)
        if waiting and not any(reply.exception() for reply in done):
            host = next(host for host, reply in zip(trying, replies, strict=True) if reply in waiting)
            stack = "\n".join(list(host.agent.printed)[-40:]).rpartition("Timeout")[2].partition("\n")[2]
            setup.progress.note(f"After {slow_seconds:g} s, the model on {host.name} is still at:\n{stack}")
        found = [reply.result().traits for reply in sorted(replies, key=lambda reply: reply not in done)]
    for host, reply in zip(trying, replies, strict=True):
        traits = reply.result().traits
        if traits.tensors != found[0].tensors:
            raise InputError(
                f"The model's tensors on {host.name} differ from another host's. "
                "Install the same versions of its libraries everywhere."
            )
        if traits.gpu_obstacle and host.gpu_ids:
            if setup.job.device == "cuda":
                raise InputError(f"{host.name}: {traits.gpu_obstacle} Or use --device cpu.")
            host.gpu_choice = GpuChoice(note=traits.gpu_obstacle)
            setup.progress.note(f"{host.name} trains on its CPU. {traits.gpu_obstacle}")
    return found[0]


def with_traits(setup: Setup, traits: ModelTraits) -> Setup:
    """From here on the code carries what the trial found, so that every task builds the same model, once."""
    setup.objective.check_model(traits)
    code = setup.code and setup.code.model_copy(update={"adaptation": traits.adaptation})
    return replace(setup, code=code, traits=traits)
