"""What a reader says of one node type, and of one relation."""

from dataclasses import dataclass, field

import numpy as np

from dgtp_launch.data.readers.meaning.labels import Targets
from dgtp_launch.data.typed.edge_data import EdgeData
from dgtp_launch.spec.data.dataset import Split

Triple = tuple[str, str, str]


@dataclass(frozen=True)
class NodeSet:
    name: str
    ids: np.ndarray
    """The user's own, all different: integers or text."""
    features: np.ndarray | None = None
    """[nodes, width], checked."""
    targets: Targets | None = None
    """Only for the type that `target_node_type` names."""
    splits: dict[Split, np.ndarray] = field(default_factory=dict)
    """Ascending rows of this set, beside `targets`."""


@dataclass(frozen=True)
class EdgeSet:
    """All pairs are [count, 2]: a row of the source's `NodeSet`, and one of the destination's."""

    source: str
    name: str
    destination: str
    pairs: np.ndarray
    """Every true edge, the held-out ones too. They may repeat."""
    data: EdgeData | None = None
    links: dict[Split, np.ndarray] = field(default_factory=dict)
    """The data set's own split. Without training links, all that are not held out are trained on."""
    negatives: dict[Split, np.ndarray] = field(default_factory=dict)

    @property
    def triple(self) -> Triple:
        return self.source, self.name, self.destination


def spelt(triple: Triple) -> str:
    """As --target takes it."""
    return ",".join(triple)
