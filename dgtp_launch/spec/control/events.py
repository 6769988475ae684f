"""What the launcher hears about tasks."""

from typing import Literal

from pydantic import BaseModel

from dgtp_launch.spec.control.message import Event
from dgtp_launch.spec.leg import Span


class Timed(Event):
    time: float
    """On the host's clock, until the supervisor moves it to the launcher's."""


class Forked(Event):
    pid: int


class Printed(Event):
    """The blob is what the task wrote to its stdout and stderr."""


class Pulse(Timed):
    """The counters run from the task's start. Spans and volumes are new since the last pulse."""

    cpu_seconds: float
    sent_bytes: int
    received_bytes: int
    resident_bytes: int
    spans: list[Span]
    volumes: list[tuple[str, str, str, int, int]]
    """Kind, source, destination, iteration and bytes."""


class Updated(Timed):
    """An iteration is complete."""

    iteration: int
    examples: int
    loss: float
    snapshot_kept: bool


class Snapshot(Event):
    """The blob is a parameter server's state, as packed arrays."""

    iterations: int
    with_optimiser: bool


class SnapshotRows(Event):
    """The blob has the changed rows of one shard, and their numbers."""

    iterations: int
    matrix: str
    shard: int


class RowsReceived(Event):
    """The launcher sends only a few pieces of learned rows ahead, so that none pile up in memory."""


class Computed(Event):
    """A predictor has the outputs of its nodes."""


class Results(Timed):
    """The blob has packed arrays: the `positions` of some subjects, and what was found for them."""

    epoch: int


class Slow(Event):
    """A step is taking far longer than the others did."""

    seconds: float
    stack: str


class SavedModel(Event):
    """The blob is the content of model.pt."""


class Arrivals(BaseModel):
    """What came over one connection."""

    total_bytes: int = 0
    training_bytes: int = 0
    timed_bytes: int = 0
    timed_seconds: float = 0.0


class TaskAccount(Event):
    own_bytes: int
    proportional_bytes: int
    arrivals: dict[int, Arrivals]


class Fault(Event):
    pass


class Exited(Fault):
    status: int
    out_of_memory: bool = False
    """Whether the host's kernel has killed anything for lack of memory during the leg."""


class Frozen(Fault):
    pass


class Hung(Slow, Fault):
    pass


class Failed(Fault):
    text: str
    bad_input: bool = False
    out_of: Literal["memory", "GPU memory"] | None = None


class PeerLost(Fault):
    peer: str
