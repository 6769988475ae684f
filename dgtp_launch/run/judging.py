"""Judging the trained model at the launcher, against baselines and class by class.

Nothing here may cost the run its result.
"""

import numpy as np

from dgtp_launch.data import room
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.learning.objectives.links import LinkPrediction
from dgtp_launch.learning.objectives.regression import Regression
from dgtp_launch.report import outcomes
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.log import LoggedProgress
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.errors import Interrupted
from dgtp_launch.spec.files.stored import save

# For each baseline. The least is enough for a small graph's, which are then the same in every run.
_SHARE_OF_RUN, _LEAST_SECONDS = 0.03, 3.0
_SHARE_OF_SPARE_MEMORY = 0.5


def record_baselines(
    summary: Summary, setup: Setup, test_results: np.ndarray, progress: LoggedProgress
) -> None:
    """On the test split if the model has a score there, and otherwise on validation."""
    is_tested = summary.test_score is not None
    if (score := summary.test_score if is_tested else summary.valid_score) is None:
        return
    split: Split = "test" if is_tested else "valid"
    try:
        with progress.bar("Scoring baselines"), room.keeping_to(setup.job.memory):
            from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

            from dgtp_launch.baselines.base import Allowance
            from dgtp_launch.baselines.comparison import compare

            seconds = max(_LEAST_SECONDS, _SHARE_OF_RUN * summary.seconds_total)
            allowance = Allowance(seconds, _SHARE_OF_SPARE_MEMORY * room.spare_bytes())
            results = test_results if is_tested else None
            with threadpool_limits(1):  # the matrices are small, and on a busy machine threads only wait
                found = compare(setup.objective, split, score, results, allowance, progress.log)
    except Interrupted:
        raise
    except Exception as error:
        progress.log.exception("The baselines failed.")
        summary.baseline_notes = [f"The baselines failed with {type(error).__name__}; see the log."]
        return
    summary.baselines, summary.valid_baselines = (found.scores, {}) if is_tested else ({}, found.scores)
    summary.baseline_notes, summary.learned = found.notes, found.learned
    summary.warnings = [*summary.warnings, *found.warnings]
    for warning in found.warnings:
        progress.note(f"Warning: {warning}")


def record_outcomes(
    folder: RunFolder, objective: Objective, test_results: np.ndarray, progress: LoggedProgress
) -> None:
    try:
        save(outcomes_of(objective, test_results), folder.outcomes, indent=None)
    except Interrupted:
        raise
    except Exception:
        progress.log.exception("The test's results could not be condensed for the report.")


def outcomes_of(objective: Objective, results: np.ndarray) -> outcomes.Outcomes:
    if isinstance(objective, LinkPrediction):
        edges, top = objective.array("test_edges"), objective.metric.top
        if not objective.ranks_among_all:
            return outcomes.of_scores(results[: len(edges)], results[len(edges) :])
        return outcomes.of_ranks(results[:, 0] if top else results, top)
    labels, names = objective.array("test_labels"), objective.column_names()["predictions"]
    if isinstance(objective, Regression):
        names = names or [f"Target {number + 1}" for number in range(labels.shape[1])]
        return outcomes.of_numbers(names, labels, objective.predictions(results).reshape(labels.shape))
    if results.dtype.kind == "f":  # the metric wanted the outputs themselves
        results = (results > 0).astype(np.uint8) if objective.data.multilabel else results.argmax(1)
    return outcomes.of_classes(names, labels, results)
