"""Classes or numbers for listed examples: edges, or nodes that may be asked about many times."""

from typing import TYPE_CHECKING

import numpy as np

from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.learning.objectives.base import Examples, Loss, NodeObjective, Objective, RowOffsets
from dgtp_launch.learning.objectives.classification import Classification
from dgtp_launch.learning.objectives.regression import Regression
from dgtp_launch.learning.objectives.subjects import named_pairs
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.data.holders import Holders
from dgtp_launch.spec.data.types import TICKS, Timeline
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelTraits

if TYPE_CHECKING:
    from torch import Tensor

    from dgtp_launch.learning.models.base import Model


def check_events(objective: Objective, traits: ModelTraits) -> None:
    job, is_timed = objective.job, bool(objective.partition.types.timeline)
    if is_timed and "degrees" in traits.node_arrays:
        who = "--degrees" if job.degrees else f"--model {job.model}"
        raise InputError(
            f"{who} takes each node's degree, which counts edges from after an example's time. Leave it out: "
            "the built-in model counts the earlier edges that it draws."
        )
    if job.evaluation == "full":
        why = "each example has a graph of its own time" if is_timed else "examples are scored in batches"
        raise InputError(
            f"--evaluation full is not for this job, since {why}. For every neighbour, give --fanout -1 for "
            "each layer."
        )


def users_times(times: np.ndarray, timeline: Timeline) -> np.ndarray:
    return times.astype("datetime64[us]") if timeline.is_calendar else times / TICKS


class Listed(NodeObjective):
    """It goes before a node objective among the bases, whose labels, loss and metrics it keeps."""

    examples_are = "examples"
    _leading = "ids"

    def check_model(self, traits: ModelTraits) -> None:
        check_events(self, traits)

    def training_nodes(self) -> np.ndarray:
        rows = self.array(f"train_{self._leading}")
        return rows if rows.ndim == 1 else rows[:, 0]

    def holders(self, split: Split, offsets: RowOffsets) -> Holders:
        return Holders([offsets[f"{split}_{self._leading}"]])

    def count(self, split: Split) -> int:
        return len(self.array(f"{split}_{self._leading}"))

    def subjects(self, split: Split, positions: np.ndarray) -> np.ndarray:
        return self.array(f"{split}_{self._leading}")[positions]

    def rows(self, split: Split, positions: np.ndarray) -> Arrays:
        kinds = {
            "labels": split == "train",
            "times": self.partition.types.timeline,
            "columns": self._leading == "edges",
        }
        found = {
            kind: self.array(f"{split}_{kind}")[positions] for kind, is_there in kinds.items() if is_there
        }
        return found | {"subjects": self.subjects(split, positions)}

    def examples(self, rows: Arrays, positions: np.ndarray, key: int) -> Examples:
        nodes, targets = self.asked(rows)
        return Examples(nodes, targets | super().examples(rows | {"ids": nodes}, positions, key).targets)

    def loss(self, model: "Model", outputs: "Tensor", targets: "dict[str, Tensor]") -> Loss:
        answers = model.answers(outputs, targets["subjects"], targets.get("columns"))
        return super().loss(model, answers, targets)  # type: ignore[safe-super]

    def no_results(self) -> np.ndarray:
        return self.condense(np.empty((0, self.output_width), np.float32))

    def test_predictions(self, results: np.ndarray, ids: NodeIds) -> Arrays:
        order = self.array("test_rows").argsort()
        return self.named(order, ids) | {"predictions": self.predictions(results)[order]}

    def named(self, positions: np.ndarray, ids: NodeIds) -> Arrays:
        """These examples of the test split, in the user's terms."""
        subjects, types = self.subjects("test", positions), self.partition.types
        found = {"rows": self.array("test_rows")[positions]}
        if subjects.ndim == 1:
            found["node_ids"] = ids.ids(subjects, [types.target_type])
        else:
            found |= named_pairs(subjects, ids, types)
        if types.timeline:
            found["times"] = users_times(self.array("test_times")[positions], types.timeline)
        return found


class ListedClassification(Listed, Classification):
    pass


class ListedRegression(Listed, Regression):
    pass


class _OfEdges(Listed):
    examples_are = _leading = "edges"
    has_head = False  # An edge's head is beside the model, whose outputs are the nodes' embeddings.


class EdgeClassification(_OfEdges, Classification):
    pass


class EdgeRegression(_OfEdges, Regression):
    pass
