"""The batches, optimiser and model for labelled edges, and for any task under time."""

import math

from dgtp_launch.run.defaults.choices import Choices

_MANY_EXAMPLES = 1_000_000
_TOP_NEGATIVES = 8


def choose_for_events(choices: Choices) -> None:
    examples, job, types = choices.examples, choices.job, choices.partition.types
    reason = f"for {examples:,} training {choices.setup.objective.examples_are}"
    choices.choose_schedule(reason, 3 * math.sqrt(examples), steps=1000, patient_steps=150)
    if choices.setup.objective.metric.top:
        choices.choose("for a list of the best", negatives=_TOP_NEGATIVES)
    # Examples at different times share no neighbourhood, so a third hop costs ten times as much.
    if job.built_in_model:
        choices.choose(reason, fanout=[10, 10])
    if not job.built_in_model or examples > _MANY_EXAMPLES:
        return
    choices.choose(reason, lr=0.003, hidden=64, dropout=0.2)
    if not types.timeline and choices.may_change_inputs:
        choices.choose(
            "since an edge's label says much about its two nodes", embed=["all"], embedding_width=16
        )
