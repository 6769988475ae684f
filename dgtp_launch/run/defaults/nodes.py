"""The batches, optimiser and model for classes or numbers on nodes follow how many labels there are."""

import math

from dgtp_launch.run.defaults.choices import Choices

_VERY_FEW_LABELS, _FEW_LABELS, _MANY_LABELS = 500, 5000, 100_000
# As a fixed prior on the weights does, the decay counts for less beside more examples.
_DECAY_TIMES_EXAMPLES = 1.0


def choose_for_nodes(choices: Choices) -> None:
    examples, job = choices.examples, choices.job
    reason = f"for {examples:,} training nodes"
    choices.choose_schedule(reason, 4 * math.sqrt(examples), steps=1000, patient_steps=100)
    if examples > _MANY_LABELS:
        return
    values: dict[str, object] = {"lr": 0.003}
    if job.built_in_model:
        values["hidden"] = 64 if examples <= _FEW_LABELS else 128
    if job.built_in_model and examples <= _FEW_LABELS:
        # The fewer the labels, the farther a node is from the nearest.
        values |= (
            {"fanout": [10, 10, 15], "dropout": 0.7} if examples <= _VERY_FEW_LABELS else {"fanout": [10, 10]}
        )
        if job.optimizer == "adam":
            values["weight_decay"] = float(f"{_DECAY_TIMES_EXAMPLES / max(examples, 100):.1g}")
    choices.choose(reason, **values)
