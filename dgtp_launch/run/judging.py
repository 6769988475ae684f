"""Judging the trained model at the launcher, against baselines. Nothing here may cost the run its result."""

import numpy as np

from dgtp_launch.data import room
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.log import LoggedProgress
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.errors import Interrupted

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
            from threadpoolctl import threadpool_limits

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
