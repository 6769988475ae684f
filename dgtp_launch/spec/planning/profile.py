"""What the first iterations of a job cost: the planner's input."""

from pydantic import BaseModel, Field

from dgtp_launch.spec.files.stored import Stored
from dgtp_launch.spec.planning.resources import Demands, HostResources
from dgtp_launch.spec.shape import FlowKind, JobShape, Placement


class TaskProfile(BaseModel):
    seconds: list[float]
    """Per iteration: the time on one core of its own (CPU time), or on its GPU. Zero off its turn."""
    memory_bytes: int
    embedding_seconds: list[float] = []
    """For a store: the part of `seconds` that updates learned embeddings, which the workers wait for."""


class FlowProfile(BaseModel):
    """Traffic from one task to another, whether or not they shared a host."""

    kind: FlowKind
    source: str
    destination: str
    volumes: list[int]
    """Payload bytes per iteration, after compression. Features and their ids count as if uncached."""
    row_id_bytes: list[int] = []
    """For requests: the part of `volumes` that asks for feature rows, which a cache saves too."""
    fetched_share: float = 1.0
    """For features: the part of `volumes` that the cache lacked, after the warm-up."""


class EpochCosts(BaseModel):
    """What a job does once in each epoch."""

    iterations: int = Field(ge=1)
    validation_steps: int = 0
    validation_batch_ratio: float = 1.0
    """The seeds of a validation step over those of a training step."""
    checkpoint_bytes: int = 0
    """What all parameter servers together must send to the launcher."""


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
    summed_share: float = 1.0
    """What sums at the owner left of the rows that the caches did not admit."""
    early_share: float = 0.0
    """The share of learned rows that are sent before the last step's update, which does not change them."""
    warm_up_iterations: int = 0
    """The first entries of each list, which the planner leaves out."""
    epoch: EpochCosts | None = None
    message_cpu_seconds: float = 0.0
    byte_cpu_seconds: float = 0.0
    """What a message, and each of its bytes, costs each end when the two are on different hosts."""
    compression_cpu_seconds: float = 0.0
    """What each end pays more for a byte that compression has left of feature rows."""

    @property
    def row_share_of_batches(self) -> float:
        """The rest of a batch's bytes are its edges."""
        rows, batches = (
            sum(sum(f.volumes) for f in self.flows if f.kind == k) for k in ("features", "batch")
        )
        return min(rows / max(batches, 1), 1)

    @property
    def steady(self) -> slice:
        """The entries after the warm-up: at least half of them, and a turn of every sampler."""
        length = len(self.tasks["worker-0"].seconds)
        spare = min(length // 2, max(length - self.shape.samplers_per_worker, 0))
        return slice(min(self.warm_up_iterations, spare), length)
