"""What the launcher tells tasks. A model's state travels in the blob, as packed arrays."""

from typing import Literal

from dgtp_launch.spec.control.message import Order
from dgtp_launch.spec.data.dataset import Split

SAVED_MODEL = "model.pt"
"""In place of a state: the name of an array with the bytes of that file."""


class Go(Order):
    """Every connection is open and shaped."""


class GoOn(Order):
    """To the first parameter server: do not wait at the leg's halt."""


class RestoreState(Order):
    """The blob is a parameter server's share of a checkpoint. A store's follows as `Rows`."""

    updates: int


class Rows(Order):
    """The blob has some rows of one learned matrix, and their numbers. One without arrays is the last."""


class TakeSnapshot(Order):
    """To the first worker: have servers and stores keep a copy of their state after the next iteration."""


class SendSnapshot(Order):
    iterations: int
    with_optimiser: bool


class SendRows(Order):
    """To a store: send those of a snapshot's rows from `start` to `stop` that changed after `since`."""

    iterations: int
    since: int
    matrix: str
    shard: int
    start: int
    stop: int


class DropSnapshots(Order):
    through: int
    but: list[int]
    saved_at: int
    """The iterations of the last checkpoint. Later snapshots need only the rows that have changed since."""


class Infer(Order):
    """To every predictor: get outputs with this state, and send the results. Learned `Rows` follow it."""

    wanted: Literal["split", "nodes", "pairs", "top", "examples", "nothing"]
    """A split's subjects, every node, the blob's `pairs`, each node's best new links, or listed examples."""
    split: Split = "test"
    epoch: int = 0
    embeddings: bool = False
    node_type: int | None = None
    """For "nodes": only those of this type."""
    top: int = 0
    relation: int = 0
    side: int = 0
    """For "top": 0 ranks the relation's destinations for each source, and 1 the other way round."""
    approximate: bool = False
    """For "top": whether an index may take the place of comparing every pair."""
    send_model: bool = False


class ResultsReceived(Order):
    """A predictor sends only a few messages ahead, so that they do not pile up behind a slow link."""


class GiveAccount(Order):
    pass
