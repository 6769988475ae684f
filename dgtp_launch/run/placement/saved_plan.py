"""A plan from a file, which a user may have edited."""

import math
from dataclasses import replace
from pathlib import Path

from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load
from dgtp_launch.spec.planning.plan import Plan

_FIX = "Make a new one with `dgtp-launch profile` and `dgtp-launch plan`, or leave out --plan."


def load_plan(setup: Setup, path: Path) -> Plan:
    plan = load(Plan, path)
    if problem := _mismatch(setup, plan) or _flaw(plan):
        raise InputError(f"{path} {problem}. {_FIX}")
    return plan


def _mismatch(setup: Setup, plan: Plan) -> str | None:
    shape = setup.shape
    if setup.job.parameter_servers == "auto":
        shape = replace(shape, parameter_servers=max(1, plan.shape.parameter_servers))
    if plan.partition != setup.partition.digest:
        return "was made for another partition or data set"
    if plan.job != setup.job_digest or plan.shape != shape:
        return "was made for another job: its model, batches or task counts differ"
    if plan.hosts != setup.host_names:
        return f"was made for other hosts ({', '.join(plan.hosts)})"
    return None


def _flaw(plan: Plan) -> str | None:
    shape = plan.shape
    is_complete = plan.placement.keys() == {task.name for task in shape.tasks()}
    if not is_complete or not set(plan.placement.values()) <= set(range(len(plan.hosts))):
        return "must give every task a host from 0 up"
    only_samplers = set(plan.resting) <= {sampler.name for sampler in shape.tasks("sampler")}
    if not only_samplers or not all(shape.working_samplers(w, plan.resting) for w in shape.tasks("worker")):
        return "may list only samplers as resting, and must leave each worker one"
    for shares, count in ((plan.batch_shares, shape.workers), (plan.server_shares, shape.parameter_servers)):
        if shares and (len(shares) != count or not all(0 < share < math.inf for share in shares)):
            return "must have no shares, or one above 0 for each worker and for each parameter server"
    return None
