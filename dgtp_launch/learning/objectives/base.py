"""What the rest of the program asks of an objective. The launcher asks too, so torch is imported late."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.learning.metrics import Metric
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job

if TYPE_CHECKING:
    from torch import Tensor

    from dgtp_launch.learning.models.base import Model

ArrayReader = Callable[[str], np.ndarray]
"""From the name of one of the partition's arrays to that array."""


class Examples(NamedTuple):
    """A worker's piece of a step."""

    nodes: np.ndarray
    """Whose outputs are needed, ascending and each once."""
    targets: Arrays
    """Whatever else the loss needs."""


class Loss(NamedTuple):
    mean: "Tensor"
    weight: float
    """What it is a mean over, so that the workers' means can be merged."""


class Objective(ABC):
    metrics: ClassVar[tuple[str, ...]]
    """Those that it can report, the default first."""
    examples_are: ClassVar[str] = "nodes"
    weighs_classes: ClassVar[bool] = False
    has_head: ClassVar[bool] = True
    """Whether the last layer turns an embedding into an answer. If not, the outputs are the embeddings."""

    def __init__(self, job: Job, data: TrainingData, partition: Partition, array: ArrayReader) -> None:
        self.job = job
        self.data = data
        self.partition = partition
        self.array = array

    @classmethod
    def check(cls, job: Job) -> None:
        if job.metric and job.metric.partition("@")[0] not in (
            name.partition("@")[0] for name in cls.metrics
        ):
            raise InputError(
                f"--metric {job.metric} does not fit --task {job.task}. Choose from {', '.join(cls.metrics)}."
            )
        if job.class_weights != "none" and not cls.weighs_classes:
            raise InputError(f"--task {job.task} has no classes to weigh. Leave out --class-weights.")

    @classmethod
    def statistics(cls, array: ArrayReader) -> dict[str, list[float]]:
        """What it must remember of the training examples to make sense of the model's outputs."""
        return {}

    @property
    def metric(self) -> Metric:
        return Metric(self.job.metric or self.metrics[0])

    @property
    @abstractmethod
    def output_width(self) -> int: ...

    @property
    def two_classes(self) -> bool:
        return False

    @property
    def ranks_among_all(self) -> bool:
        """Whether a subject's results are its ends' filtered ranks, which take every node's outputs."""
        return False

    @abstractmethod
    def training_nodes(self) -> np.ndarray:
        """For each training example, the node in whose part it lies. They ascend."""

    @abstractmethod
    def examples(self, positions: np.ndarray, key: int) -> Examples:
        """The training examples at these positions. A draw follows from `key` and a position alone."""

    def hidden_edges(self, positions: np.ndarray) -> np.ndarray | None:
        """The edges that would give these training examples away, each in either direction."""
        return None

    @abstractmethod
    def loss(self, model: "Model", outputs: "Tensor", targets: "dict[str, Tensor]") -> Loss: ...

    @abstractmethod
    def count(self, split: Split) -> int:
        """Of training examples, or of an evaluation's subjects."""

    @abstractmethod
    def subjects(self, split: Split, positions: slice) -> np.ndarray:
        """What an evaluation asks the model about, in one of the forms of `subjects.py`."""

    def condense(self, outputs: np.ndarray) -> np.ndarray:
        """As much of the subjects' outputs as the launcher needs: their results."""
        return outputs

    def no_results(self) -> np.ndarray:
        """Those of an empty split."""
        is_of_pairs = self.subjects("test", slice(0)).ndim == 2
        return self.condense(np.empty(0 if is_of_pairs else (0, self.output_width), np.float32))

    @abstractmethod
    def score(self, split: Split, results: np.ndarray) -> float:
        """NaN where the metric has no value for this split."""

    @abstractmethod
    def test_predictions(self, results: np.ndarray, ids: NodeIds) -> Arrays:
        """The arrays of predictions.npz."""

    def interpret(self, outputs: np.ndarray) -> Arrays:
        """What some nodes' outputs say, in the user's terms."""
        return {}

    def column_names(self) -> dict[str, list[str]]:
        """For the arrays of `interpret` that have several columns."""
        return {}


class NodeObjective(Objective):
    """One whose examples are nodes with labels."""

    def training_nodes(self) -> np.ndarray:
        return self.array("train_ids")

    def examples(self, positions: np.ndarray, key: int) -> Examples:
        return Examples(self.array("train_ids")[positions], {"labels": self.array("train_labels")[positions]})

    def count(self, split: Split) -> int:
        return len(self.array(f"{split}_ids"))

    def subjects(self, split: Split, positions: slice) -> np.ndarray:
        return self.array(f"{split}_ids")[positions]

    def test_predictions(self, results: np.ndarray, ids: NodeIds) -> Arrays:
        node_ids = ids.ids(self.array("test_ids"))
        order = node_ids.argsort()
        return {"node_ids": node_ids[order], "predictions": self.predictions(results)[order]}

    @abstractmethod
    def predictions(self, results: np.ndarray) -> np.ndarray:
        """In the user's own labels or units."""
