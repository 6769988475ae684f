"""The batches, optimiser and model for classes or numbers on nodes follow how many labels there are."""

import math

from dgtp_launch.run.defaults.choices import Choices

_FEW_LABELS, _MANY_LABELS = 5000, 100_000
# As a fixed prior on the weights does, the decay counts for less beside more examples.
_DECAY_TIMES_EXAMPLES = 0.4


def choose_for_nodes(choices: Choices) -> None:
    examples, job = choices.examples, choices.job
    reason = f"for {examples:,} training nodes"
    choices.choose_schedule(reason, 4 * math.sqrt(examples), steps=1000, patient_steps=100)
    if examples > _MANY_LABELS:
        return
    if not job.built_in_model:
        choices.choose(reason, lr=0.003)
    elif examples > _FEW_LABELS:
        choices.choose(reason, hidden=128, lr=0.003)
    else:
        decay = {"weight_decay": float(f"{_DECAY_TIMES_EXAMPLES / examples:.1g}")}
        choices.choose(
            reason, fanout=[10, 10], hidden=64, lr=0.01, **decay if job.optimizer == "adam" else {}
        )
