"""Choosing the GPUs that each host's workers may use."""

from dataclasses import dataclass, field
from typing import Literal

from dgtp_launch.cluster.cluster import results
from dgtp_launch.cluster.connection import AgentConnection
from dgtp_launch.spec.control.requests import CountGpus, Gpus, GpuTrial, TryGpus
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import Host

Device = Literal["auto", "cpu", "cuda"]


@dataclass
class GpuChoice:
    cards: dict[int, str] = field(default_factory=dict)
    """From the N of `cuda:N` to the card's UUID, which is empty if torch does not tell it."""
    note: str = ""
    """Why other cards are not used. Empty on a host that has none."""


def await_torch(agent: AgentConnection) -> Gpus:
    try:
        return agent.call(CountGpus()).result()
    except InputError as error:
        raise InputError(f"{error} {agent.install_advice}") from None


def choose_gpus(
    agents: list[AgentConnection], device: Device, taken: frozenset[str] = frozenset()
) -> list[GpuChoice]:
    """`taken` has the UUIDs of cards that other hosts use: two lines may be one machine."""
    seen = [await_torch(agent) for agent in agents]
    hosts = [agent.host for agent in agents]
    wanted = cards_to_try(hosts, seen, device)
    replies = results(agent.call(TryGpus(indexes=each)) for agent, each in zip(agents, wanted, strict=True))
    trials = [dict(zip(each, reply.trials, strict=True)) for each, reply in zip(wanted, replies, strict=True)]
    return choose_cards(hosts, seen, trials, device, taken)


def cards_to_try(hosts: list[Host], seen: list[Gpus], device: Device) -> list[list[int]]:
    """Hosts on the launcher's own machine get its cards in turn."""
    if device == "cpu":
        return [[] for _ in hosts]
    wanted = [_candidates(host, found) for host, found in zip(hosts, seen, strict=True)]
    local = [index for index, host in enumerate(hosts) if host.loopback]
    for turn, index in enumerate(local):
        wanted[index] = wanted[index][turn :: len(local)]
    return wanted


def choose_cards(
    hosts: list[Host],
    seen: list[Gpus],
    trials: list[dict[int, GpuTrial]],
    device: Device,
    taken: frozenset[str] = frozenset(),
) -> list[GpuChoice]:
    """From what was probed alone. Hosts that name their cards choose first."""
    if device == "cpu":
        return [GpuChoice(note="The CPU was asked for." if found.count else "") for found in seen]
    choices = {}
    for index in sorted(range(len(hosts)), key=lambda index: not hosts[index].gpu_ids):
        choices[index] = _choose(hosts[index], seen[index], trials[index], device, taken)
        taken |= set(choices[index].cards.values())
    return [choices[index] for index in range(len(hosts))]


def explain_choices(choices: dict[str, GpuChoice], device: Device) -> list[str]:
    """Notes for the user, from each host's choice. Raises if a GPU was demanded and none was chosen."""
    if device == "cpu":
        return []
    notes = [f"GPUs on {name}: {choice.note}" for name, choice in choices.items() if choice.note]
    if any(choice.cards for choice in choices.values()):
        return notes
    if device == "cuda":
        reasons = " ".join(notes) or "torch sees none that the hosts file allows."
        raise InputError(
            f"--device cuda needs a GPU, and no host has one to use: {reasons} Use --device cpu."
        )
    return notes and [*notes, "Training on the CPU."]


def _candidates(host: Host, found: Gpus) -> list[int]:
    if host.gpus == 0:
        return []
    if host.gpus and host.gpus > found.count:
        raise InputError(
            f"{host.name} is listed with gpus={host.gpus}, but its torch sees {found.count}. "
            f"{_why_unseen(found) or 'Check its driver with nvidia-smi.'} Or lower gpus=."
        )
    if not host.gpu_ids:
        return list(range(found.count))
    # gpu_ids= has the machine's numbers, and torch numbers the visible cards anew.
    names = map(str, range(found.count)) if found.visible is None else found.visible.split(",")
    visible = [name.strip() for name in names][: found.count]
    for number in host.gpu_ids:
        if str(number) not in visible:
            raise InputError(
                f"{host.name} is listed with GPU {number} in gpu_ids=, but its torch sees "
                f"{', '.join(visible) or 'none'}. {_why_unseen(found) or 'See nvidia-smi there.'} "
                "Or correct gpu_ids=."
            )
    return [visible.index(str(number)) for number in host.gpu_ids]


def _why_unseen(found: Gpus) -> str:
    if not found.cuda_build:
        return "Its torch is built without CUDA: install a CUDA build there."
    if found.visible is not None:
        return f"CUDA_VISIBLE_DEVICES is {found.visible!r} there: change it to use other GPUs."
    return ""


def _choose(
    host: Host, found: Gpus, trials: dict[int, GpuTrial], device: Device, taken: frozenset[str]
) -> GpuChoice:
    working = [index for index, trial in trials.items() if not trial.problem]
    free = [index for index in working if trials[index].uuid not in taken - {""}]
    shared = [index for index in working if index not in free]
    chosen = (free + shared if host.gpus or host.gpu_ids else free)[: host.gpus]  # a stated number holds
    notes = [
        f"cuda:{index} cannot be used: {trial.problem.rstrip('.')}."
        for index, trial in trials.items()
        if trial.problem
    ]
    if notes and device == "cuda" and len(chosen) != host.gpus:
        raise InputError(
            f"--device cuda cannot be used on {host.name}. {' '.join(notes)} Install a torch that suits "
            "the driver and the card, or leave the card out with gpu_ids= or gpus=0 in the hosts file."
        )
    notes += [f"cuda:{index} is used by another listed host." for index in shared if index not in chosen]
    if found.has_driver and not found.count and host.gpus != 0:
        notes.append(f"It has an NVIDIA driver, but torch sees no GPU. {_why_unseen(found)}".strip())
    return GpuChoice({index: trials[index].uuid for index in chosen}, " ".join(notes))
