"""Requests that need torch. Each is answered by a short-lived child of the zygote, which it cannot spoil."""

import traceback
from functools import singledispatch

from dgtp_launch.spec.control.message import Message, Refusal, Reply
from dgtp_launch.spec.errors import LaunchError, RunError


@singledispatch
def _answer(request: Message) -> Reply:
    raise RunError(f"the agent cannot answer {type(request).__name__}.")


def run_errand(request: Message) -> Reply:
    try:
        return _answer(request)
    except LaunchError as error:
        traceback.print_exc()
        return Refusal.of(error)
