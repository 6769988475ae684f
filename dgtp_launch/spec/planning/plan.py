"""Where each task runs, and what the planner expects of that."""

from typing import Literal

from pydantic import BaseModel

from dgtp_launch.spec.files.stored import Stored
from dgtp_launch.spec.shape import JobShape, Placement

PlacementStrategy = Literal["etp", "colocate", "random"]
SearchMethod = Literal["fast", "paper"]
ShapingMode = Literal["tc", "tc-strict", "pacing", "off"]


class PlanOptions(BaseModel, frozen=True):
    strategy: PlacementStrategy = "etp"
    search: SearchMethod = "fast"
    search_seconds: float = 30.0
    """An upper limit; a small job's search ends long before it."""
    violation_tolerance: float = 1.0
    """How far over capacity the search may wander (the paper's μ)."""
    inverse_temperature: float = 0.1
    """The paper's β, per percent of the first placement's makespan, so that no unit of time matters."""
    seed: int = 0
    shaping: ShapingMode = "tc"
    priority: bool = False
    """Whether features and batches, which are fetched ahead, give way to all other flows."""
    balance: bool = False
    """Whether workers may take uneven shares of the global batch."""
    choose_servers: bool = False
    """Whether the plan sets the number of parameter servers, and their shares of the parameters."""


class PlannedFlow(BaseModel):
    """Traffic that crosses the network."""

    kind: str
    source: str
    destination: str
    bytes_per_iteration: float
    bytes_per_second: float
    """The mean simulated payload rate while the flow is active."""


class Prediction(BaseModel):
    """Simulated figures for one placement, in the steady state."""

    seconds_per_iteration: float
    """Without validation."""
    bottleneck: str
    """One sentence."""
    flows: list[PlannedFlow]
    validation_seconds_per_iteration: float = 0.0
    """An epoch's validation, spread over its iterations."""

    @property
    def seconds_with_validation(self) -> float:
        """Per iteration. Placements are compared by this."""
        return self.seconds_per_iteration + self.validation_seconds_per_iteration


class Advice(BaseModel):
    change: str
    seconds_per_iteration: float
    """Simulated."""


class Plan(Stored):
    partition: str
    job: str
    shape: JobShape
    hosts: list[str]
    options: PlanOptions
    placement: Placement
    prediction: Prediction
    colocated_seconds_per_iteration: float
    lower_bound_seconds_per_iteration: float
    """No placement and no schedule of the same stores, working samplers and shares can beat this."""
    search_steps: int
    search_seconds: float
    cache_bytes: list[int] = []
    """Per host: the cache that the prediction counts on."""
    resting: list[str] = []
    """Samplers that take no turns, because their batches would cost more to send than to build elsewhere."""
    batch_shares: list[float] = []
    """Per worker: its share of the global batch. Empty if they are equal."""
    server_shares: list[float] = []
    """Per parameter server: its share of the parameters. Empty if they are equal."""
