"""Which model a job trains, and what trying it on a host has shown."""

import json
import math
import re
from typing import Literal

from pydantic import BaseModel

from dgtp_launch.spec.data.dataset import TaskKind
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.files.stored import Stored

# Each is that class in learning/models/NAME.py. They are named as text, since reading a job imports no torch.
BUILT_IN_MODELS = {"sage": "GraphSage", "gcn": "Gcn", "gat": "Gat"}
NodeArray = Literal["ranks", "degrees", "types"]
Summands = Literal["plain", "by_degree"]
_NAMES_IDS = re.compile(r"\b(NID|_ID|n_id)\b")


class SourceFile(BaseModel, frozen=True):
    path: str
    """Where the launcher read it."""
    source: str

    @property
    def is_package(self) -> bool:
        return self.path.endswith("/__init__.py")


class Adaptation(Stored):
    """Where a user's model is built or called otherwise than its signatures suggest, as its trial found.

    A run keeps it, since it decides what the checkpoints hold. A run without one has these defaults.
    """

    options: list[str] = []
    """The constructor's parameters that stand where a size would, and get none."""
    closes_gaps: bool = False
    """Whether the sizes are handed out as if the options were not there."""
    graph: Literal["usual", "one_graph", "matrix"] = "usual"
    """What `forward` gets in place of blocks or `edge_index`: one DGL graph, or an adjacency matrix."""
    features_first: bool = False
    """Whether the features come before that graph or matrix."""
    scores_place: int = 0
    """Which item of a returned tuple has the scores."""
    tables: dict[str, int | None] = {}
    """Tables of nodes that the model reads by place in the batch, each with its node type if it has one."""

    def but(self, **changes: object) -> "Adaptation":
        return self.model_copy(update=changes)


class ModelCode(BaseModel, frozen=True):
    """A user's model, as it travels to the hosts."""

    path: str
    """The file that --model names, or the installed module."""
    name: str
    source: str
    libraries: list[str] = []
    """Heavy modules that it will import, for each host to load once."""
    installed: bool = False
    """Whether the hosts have the module, so that there is no source to send."""
    modules: dict[str, SourceFile] = {}
    """The user's other files that it imports, by their dotted names."""
    package: str = ""
    """What the file's relative imports count from."""
    adaptation: Adaptation | None = None
    """None until a new run's trial has found it."""

    @property
    def identity(self) -> str:
        """All the text that decides the model. For one file, that file's."""
        if self.installed:
            return self.path
        others = {name: file.source for name, file in self.modules.items()}
        return self.source + json.dumps(others, sort_keys=True) if others else self.source

    @property
    def names_ids(self) -> bool:
        """Whether its text mentions the nodes' ids."""
        return bool(_NAMES_IDS.search(self.identity))


class ModelSpec(BaseModel, frozen=True):
    """All that it takes to build the model."""

    built_in: str | None
    code: ModelCode | None
    arguments: list[str]
    """Each KEY=VALUE of --model-arg."""
    task: TaskKind
    types: GraphTypes
    """For a user's model, with the numbers of nodes that it was trained on."""
    learned_widths: list[int]
    """For each node type, the width of the learned embedding that follows its features: 0, or one for all."""
    hidden: int
    out_width: int
    two_classes: bool
    """Whether each node is in exactly one of two classes, so that one logit would do."""
    layers: int
    dropout: float
    seed: int
    degrees: bool = False
    """Whether each input row starts with a column for the node's degree. Only for a built-in model."""
    edge_outputs: int = 0
    """How many numbers a head makes of a labelled edge. The model itself is then built as for links."""
    highest_ids: list[int] = []
    """Each node type's highest `n_id`, for the trial to try. Only at `predict`."""

    @property
    def nodes(self) -> int:
        return sum(each.nodes for each in self.types.node_types)

    @property
    def by_type(self) -> bool:
        """Whether the model is told the types of nodes and edges, which takes several of either."""
        return len(self.types.node_types) > 1 or len(self.types.relations) > 1

    @property
    def reads_edges(self) -> bool:
        """Whether it is the built-in model for edges with data."""
        return self.built_in == "sage" and self.types.edge_width > 0

    @property
    def in_widths(self) -> list[int]:
        """Of each node type's input rows."""
        widths = zip(self.types.feature_widths, self.learned_widths, strict=True)
        return [self.degrees + features + learned for features, learned in widths]

    @property
    def in_width(self) -> int:
        return max(self.in_widths)

    @property
    def embedding_width(self) -> int:
        return max(self.learned_widths)

    @property
    def output_types(self) -> list[int]:
        """The node types whose outputs the task reads."""
        if self.task != "link":
            return [self.types.target_type]
        links = [self.types.relations[number] for number in self.types.target_relations]
        return sorted({end for each in links for end in (each.source, each.destination)})


class TensorInfo(BaseModel, frozen=True):
    name: str
    shape: tuple[int, ...]
    dtype: str
    """NumPy's name for the type in which it travels."""
    trained: bool
    """False for buffers, and for parameters that take no gradient."""


class ModelTraits(BaseModel, frozen=True):
    tensors: list[TensorInfo] = []
    """Parameters, then buffers."""
    expands_once: bool = False
    """Whether a node gets neighbours only at the hop that first reaches it, as in PyG's NeighborLoader."""
    node_arrays: list[NodeArray] = []
    """What it wants in `Inputs.node_arrays`."""
    edge_data: bool = False
    """Whether it wants `Block.edge_data`."""
    layerwise: bool = False
    """Whether it has `message` and `combine`."""
    own_decoder: bool = False
    """Whether it scores pairs in a way of its own, and not by an inner product."""
    summands: Summands | None = None
    """How the first layer weighs the rows that it adds up. None if it does more than add."""
    gpu_obstacle: str | None = None
    """Why it could not run on this host's GPUs, if there were any."""
    follows_ids: bool = False
    """Whether its outputs change with `n_id`. This and the next are tried only with `highest_ids`."""
    id_obstacle: str | None = None
    """How it fails on the highest ids, if it does."""
    notes: list[str] = []
    """For the user: how the model is built and called."""
    warnings: list[str] = []
    """For the user: mistakes in the model that raise no error."""
    adaptation: Adaptation | None = None
    """Of a user's model."""

    @property
    def parameter_count(self) -> int:
        return sum(math.prod(tensor.shape) for tensor in self.tensors if tensor.trained)
