"""What the first iterations of a job cost: the planner's input."""

from pydantic import BaseModel

from dgtp_launch.spec.files.stored import Stored
from dgtp_launch.spec.resources import Demands, HostResources
from dgtp_launch.spec.shape import FlowKind, JobShape, Placement


class TaskProfile(BaseModel):
    seconds: list[float]
    """Per iteration: the time on one core of its own (CPU time), or on its GPU. Zero off its turn."""
    memory_bytes: int


class FlowProfile(BaseModel):
    """Traffic from one task to another, whether or not they shared a host."""

    kind: FlowKind
    source: str
    destination: str
    volumes: list[int]
    """Payload bytes per iteration, after compression. Features and their ids count as if uncached."""
    row_id_bytes: list[int] = []
    """For requests: the part of `volumes` that asks for feature rows, which a cache saves too."""


class Profile(Stored):
    """All lists have one entry per profiled iteration, and start at the first sampler's turn."""

    partition: str
    """The digest of the partition."""
    job: str
    """The digest of the settings that decide times and volumes."""
    shape: JobShape
    hops: int
    hosts: list[HostResources]
    placement: Placement
    """Where the tasks ran while they were profiled."""
    demands: Demands
    tasks: dict[str, TaskProfile]
    flows: list[FlowProfile]
    seconds_per_iteration: float
