"""A run's objective on a real partition, without the run."""

import logging

import numpy as np

from dgtp_launch.baselines.base import Allowance
from dgtp_launch.baselines.comparison import compare
from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.run.inputs.data import RunData
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.progress import Progress

AMPLE = Allowance(100, 1 << 30)


def setup_of(data_dir, **settings):
    job = load_job(None, settings)
    return Setup(job, None, RunData(*prepare_partition(job.data, 2, data_dir)), Progress())


def with_metric(objective, metric, array=None):
    job = objective.job.model_copy(update={"metric": metric})
    return type(objective)(job, objective.data, objective.partition, array or objective.array)


def compared(objective, results=None, allowance=AMPLE):
    """Without `results`, the model has no score, and nothing is judged."""
    score = np.nan if results is None else objective.score("test", results)
    return compare(objective, "test", score, results, allowance, logging.Logger(""))


def stored_edges(objective):
    """[any, 2]: sources and destinations."""
    found = []
    for part, first in enumerate(objective.partition.boundaries[:-1]):
        degrees = np.diff(objective.array(f"part{part}/indptr"))
        destinations = first + np.arange(len(degrees)).repeat(degrees)
        found.append(np.column_stack([objective.array(f"part{part}/indices"), destinations]))
    return np.vstack(found)
