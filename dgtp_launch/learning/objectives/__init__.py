"""What can be learned. A new kind of task is a file here, and its line below."""

from dgtp_launch.learning.objectives.base import Objective
from dgtp_launch.learning.objectives.classification import Classification
from dgtp_launch.learning.objectives.links import LinkPrediction
from dgtp_launch.learning.objectives.regression import Regression
from dgtp_launch.spec.data.dataset import TaskKind

OBJECTIVES: dict[TaskKind, type[Objective]] = {
    "classify": Classification,
    "regress": Regression,
    "link": LinkPrediction,
}
