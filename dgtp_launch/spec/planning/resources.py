"""What hosts offer and what tasks need."""

from pydantic import BaseModel

from dgtp_launch.spec.shape import Role


class HostResources(BaseModel, frozen=True):
    """One host as the planner sees it. Bandwidths count whole Ethernet frames, as tc does."""

    name: str
    cpus: float
    memory_bytes: int
    gpus: int = 0
    slots: int | None = None
    """The most workers that the host may run."""
    in_bytes_per_second: float
    out_bytes_per_second: float
    payload_share: float = 1.0
    """The part of a full frame that is TCP payload."""
    machine: str | None = None
    """Hosts that name the same machine (containers, namespaces) share its `machine_cpus` cores."""
    machine_cpus: float | None = None
    latency_seconds: float = 0.0
    """This host's part of a message's delay. From one host to another, their two parts add up."""
    runs_launcher: bool = False
    """Whether checkpoints reach the launcher from here without using the link."""
    multiplies_bfloat16: bool = False
    """Whether its processor has instructions for that."""


class Demand(BaseModel, frozen=True):
    """What one task occupies on its host (the paper's w)."""

    cpus: float = 0.0
    memory_bytes: int = 0
    gpus: int = 0
    elastic: bool = False
    """Whether `cpus` is only measured use. The task then fits on a busy host too, and shares its cores."""


Demands = dict[Role, Demand]
