"""What the rest of the program asks of an objective. The launcher asks too, so torch is imported late."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.learning.metrics import Metric
from dgtp_launch.learning.objectives.subjects import instances
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.data.holders import Holders
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.model import ModelTraits

if TYPE_CHECKING:
    from torch import Tensor

    from dgtp_launch.learning.models.base import Model

ArrayReader = Callable[[str], np.ndarray]
"""From the name of one of the partition's arrays to that array. On a host, to one part's share of it."""
RowOffsets = dict[str, list[int]]
"""For each of the splits' arrays, the row at which each part's share starts, and then the total."""


class Examples(NamedTuple):
    """A worker's piece of a step."""

    nodes: np.ndarray
    """Whose outputs are needed, ascending, and each once for each time at which it is asked about."""
    targets: Arrays
    """Whatever else the loss needs, and under time the nodes' `SEED_TIMES`."""


class Loss(NamedTuple):
    mean: "Tensor"
    weight: float
    """What it is a mean over, so that the workers' means can be merged."""


class Objective(ABC):
    metrics: ClassVar[tuple[str, ...]]
    """Those that it can report, the default first."""
    examples_are: ClassVar[str] = "nodes"
    weighs_classes: ClassVar[bool] = False
    hides_edges: ClassVar[bool] = False
    """Whether a step must not see the edges that its rows have as "edges"."""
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
        if job.link_loss and job.task != "link":
            raise InputError(
                f"--link-loss is for --task link, not {job.task}. Leave it out, or change the task."
            )
        if job.degrees and not job.built_in_model:
            raise InputError(
                "--degrees is for the built-in models. Leave it out, and give yours a feature for the degree."
            )

    @classmethod
    def statistics(cls, array: ArrayReader) -> dict[str, list[float]]:
        """What it must remember of the training examples to make sense of the model's outputs."""
        return {}

    @cached_property
    def data_for_hosts(self) -> TrainingData:
        """With whatever else the loss must know of all the examples, which only the launcher has."""
        return self.data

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
        """Whether a subject's results are its ends' ranks, which take every node's outputs."""
        return False

    @abstractmethod
    def training_nodes(self) -> np.ndarray:
        """For each training example, the node in whose part it lies. They ascend."""

    @abstractmethod
    def holders(self, split: Split, offsets: RowOffsets) -> Holders:
        """Which part holds each training example, or each of an evaluation's subjects."""

    def rows(self, split: Split, positions: np.ndarray) -> Arrays:
        """What a store tells a sampler of these examples, with a row of each array for each."""
        if split == "train":
            return self.training_rows(positions)
        return {"subjects": self.subjects(split, positions)}

    @abstractmethod
    def training_rows(self, positions: np.ndarray) -> Arrays: ...

    @abstractmethod
    def examples(self, rows: Arrays, positions: np.ndarray, key: int) -> Examples:
        """From the `rows` of the examples at `positions`. A draw follows from `key` and a position alone."""

    def asked(self, rows: Arrays) -> Examples:
        """The same for an evaluation's `rows`. The targets' "subjects" name their nodes by their places."""
        nodes, targets = instances(rows["subjects"], rows.get("times"))
        return Examples(nodes, targets | {name: rows[name] for name in rows.keys() & {"columns"}})

    def check_model(self, traits: ModelTraits) -> None:  # noqa: B027
        """Refuse a model, or a setting, that would not be honest with these examples."""

    @abstractmethod
    def loss(self, model: "Model", outputs: "Tensor", targets: "dict[str, Tensor]") -> Loss: ...

    @abstractmethod
    def count(self, split: Split) -> int:
        """Of training examples, or of an evaluation's subjects."""

    @abstractmethod
    def subjects(self, split: Split, positions: np.ndarray) -> np.ndarray:
        """What an evaluation asks the model about, in one of the forms of `subjects.py`."""

    def condense(self, outputs: np.ndarray) -> np.ndarray:
        """As much of the subjects' outputs as the launcher needs: their results."""
        return outputs

    def no_results(self) -> np.ndarray:
        """Those of an empty split."""
        is_of_pairs = self.subjects("test", np.arange(0)).ndim == 2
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

    def holders(self, split: Split, offsets: RowOffsets) -> Holders:
        return Holders([offsets[f"{split}_ids"]])

    def training_rows(self, positions: np.ndarray) -> Arrays:
        return {name: self.array(f"train_{name}")[positions] for name in ("ids", "labels")}

    def examples(self, rows: Arrays, positions: np.ndarray, key: int) -> Examples:
        return Examples(rows["ids"], {"labels": rows["labels"]})

    def count(self, split: Split) -> int:
        return len(self.array(f"{split}_ids"))

    def subjects(self, split: Split, positions: np.ndarray) -> np.ndarray:
        return self.array(f"{split}_ids")[positions]

    def test_predictions(self, results: np.ndarray, ids: NodeIds) -> Arrays:
        node_ids = ids.ids(self.array("test_ids"))
        order = node_ids.argsort()
        return {"node_ids": node_ids[order], "predictions": self.predictions(results)[order]}

    @abstractmethod
    def predictions(self, results: np.ndarray) -> np.ndarray:
        """In the user's own labels or units."""
