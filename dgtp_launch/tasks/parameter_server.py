"""The parameter server: synchronous steps of the optimiser on one shard of the model."""

import time
from functools import partial

import numpy as np

from dgtp_launch.learning.optimisers import learning_rate_at, optimiser_for
from dgtp_launch.learning.rounding import gradient_form
from dgtp_launch.learning.state import merge_buffer
from dgtp_launch.spec.control.arrays import Arrays, unpack
from dgtp_launch.spec.control.events import Updated
from dgtp_launch.spec.control.orders import GoOn, RestoreState, SendSnapshot
from dgtp_launch.spec.leg import EVALUATION
from dgtp_launch.spec.state import BUFFER, PARAMETERS, without_optimiser
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.state.patches import among_zeros, as_patch
from dgtp_launch.tasks.state.snapshots import KeptSnapshots, ServerSnapshot, is_kept


def _merge_buffers(state: Arrays, pushed: list[Arrays], weights: list[float]) -> Arrays:
    """Those that some worker changed."""
    merged = {}
    for name in {name for push in pushed for name in push if name.startswith(BUFFER)}:
        after = [
            (weight, push.get(name, state[name]))
            for weight, push in zip(weights, pushed, strict=True)
            if weight
        ]
        state[name] = merged[name] = merge_buffer(state[name], after)
    return merged


def run_parameter_server(context: TaskContext) -> None:
    leg, optimiser = context.leg, optimiser_for(context.leg.job)
    workers, snapshots = list(context.listening("sync").values()), KeptSnapshots(context, SendSnapshot)
    if leg.resumed:
        restored = context.orders(RestoreState).get()
        state, updates = unpack(restored.blob), restored.updates
    else:
        state, updates = {name: array.copy() for name, array in workers[0].receive().arrays.items()}, 0
        state |= {name: np.zeros_like(state[PARAMETERS]) for name in optimiser.state_names}
    for worker in workers:
        worker.send(EVALUATION, without_optimiser(state))
    np.seterr(all="ignore")  # the launcher explains a loss that is not finite
    epoch_length, form = leg.schedule.iterations_per_epoch, gradient_form(leg.job)
    for iteration in range(leg.start, leg.stop):
        if iteration == leg.halt and context.task.number == 0:
            context.orders(GoOn).get()
        pushed = [worker.receive().arrays for worker in workers]
        started, done, updates = time.time(), iteration + 1, updates + 1
        total_weight = sum(float(push["weight"]) for push in pushed)
        weights = [float(push["weight"]) / total_weight for push in pushed]
        gradient = np.zeros_like(state[PARAMETERS])
        for weight, push in zip(weights, pushed, strict=True):  # a fixed order rounds alike
            own = among_zeros("gradient", push, len(gradient))
            gradient += weight * form.unpacked(own[None])[0]
        keeps = is_kept(leg, done, pushed)
        loss = sum(weight * float(push["loss"]) for weight, push in zip(weights, pushed, strict=True))
        examples = sum(int(push["examples"]) for push in pushed)
        before = state[PARAMETERS].copy()
        optimiser.step(state, gradient, learning_rate_at(leg.job, iteration, epoch_length), updates)
        news = as_patch(PARAMETERS, state[PARAMETERS], before) | _merge_buffers(state, pushed, weights)
        size_bytes = sum(array.nbytes for array in news.values())
        for worker in workers:  # from here on, they overwrite what they pushed
            worker.send(iteration, news)
            context.meter.volume("parameters", context.task.name, worker.peer, iteration, size_bytes)
        context.meter.worked("update", iteration, started)
        if context.task.number == 0:
            context.control.send(
                Updated(
                    time=time.time(), iteration=iteration, examples=examples, loss=loss, snapshot_kept=keeps
                )
            )
        if keeps:
            snapshots.keep(done, partial(ServerSnapshot, state))
