"""What can be learned. A new kind of task is a file here, and its line below."""

from dgtp_launch.learning.objectives.base import Objective
from dgtp_launch.learning.objectives.classification import Classification
from dgtp_launch.learning.objectives.links import LinkPrediction
from dgtp_launch.learning.objectives.listed import (
    EdgeClassification,
    EdgeRegression,
    ListedClassification,
    ListedRegression,
)
from dgtp_launch.learning.objectives.regression import Regression
from dgtp_launch.learning.objectives.timed_links import TimedLinks
from dgtp_launch.spec.data.dataset import TaskKind
from dgtp_launch.spec.data.types import GraphTypes

OBJECTIVES: dict[TaskKind, type[Objective]] = {
    "classify": Classification,
    "regress": Regression,
    "link": LinkPrediction,
}
_LISTED: dict[tuple[TaskKind, str | None], type[Objective]] = {
    ("classify", "nodes"): ListedClassification,
    ("regress", "nodes"): ListedRegression,
    ("classify", "edges"): EdgeClassification,
    ("regress", "edges"): EdgeRegression,
    ("link", None): TimedLinks,
}


def objective_class(task: TaskKind, types: GraphTypes) -> type[Objective]:
    return _LISTED[task, types.listed] if types.has_events else OBJECTIVES[task]
