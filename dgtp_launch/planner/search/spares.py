"""Plans for a cluster too full to co-locate, in which the samplers that fit badly take no turns.

A batch is the same whichever sampler builds it, so a worker's other samplers can take those turns.
"""

from dataclasses import replace

import numpy as np

from dgtp_launch.planner.capacity import teams
from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.search.start import deal
from dgtp_launch.spec.shape import JobShape


def splits_a_team(shape: JobShape, host_of: np.ndarray) -> bool:
    homes = host_of[teams(shape)]
    return bool((homes != homes[:, :1]).any())


def with_spares_resting(job: ProfiledJob) -> ProfiledJob:
    """Only each worker's first sampler works. The spares still take up their room."""
    return _with_resting(job, teams(job.shape)[:, 2:])


def with_near_spares_working(job: ProfiledJob, host_of: np.ndarray) -> tuple[ProfiledJob, np.ndarray]:
    """Spares trade places to be beside their first sampler, where working adds no traffic."""
    members, host_of = teams(job.shape), host_of.copy()
    spares = members[:, 2:].ravel()
    wishes = np.repeat(host_of[members[:, 1]], job.shape.samplers_per_worker - 1)
    host_of[spares] = deal(host_of[spares].tolist(), wishes.tolist())
    return _with_resting(job, spares[host_of[spares] != wishes]), host_of


def with_far_samplers_resting(job: ProfiledJob, host_of: np.ndarray) -> ProfiledJob:
    """A worker that has a sampler beside it does without those elsewhere."""
    members = teams(job.shape)
    far = host_of[members[:, 1:]] != host_of[members[:, :1]]
    return _with_resting(job, members[:, 1:][far & ~far.all(axis=1, keepdims=True)])


def _with_resting(job: ProfiledJob, samplers: np.ndarray) -> ProfiledJob:
    tasks = job.shape.tasks()
    return replace(job, resting=[tasks[index].name for index in samplers.ravel()])
