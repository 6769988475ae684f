"""Requests that need torch. Each is answered by a short-lived child of the zygote, which it cannot spoil."""

import faulthandler
import traceback
from functools import singledispatch

from dgtp_launch.learning.models.build import try_model
from dgtp_launch.spec.control.legs import ModelTried, TryModel
from dgtp_launch.spec.control.message import Message, Refusal, Reply
from dgtp_launch.spec.errors import LaunchError, RunError
from dgtp_launch.tasks.gpus import try_gpu


@singledispatch
def _answer(request: Message) -> Reply:
    raise RunError(f"the agent cannot answer {type(request).__name__}.")


@_answer.register
def _try_model(request: TryModel) -> ModelTried:
    # If it hangs, the launcher shows this.
    faulthandler.dump_traceback_later(request.slow_seconds)
    return ModelTried(traits=try_model(request.model))


_answer.register(try_gpu)


def run_errand(request: Message) -> Reply:
    try:
        return _answer(request)
    except LaunchError as error:
        traceback.print_exc()
        return Refusal.of(error)
