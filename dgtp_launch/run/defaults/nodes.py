"""The batches, optimiser and model for classes or numbers on nodes follow how many labels there are."""

import math

from dgtp_launch.run.defaults.choices import Choices


def choose_for_nodes(choices: Choices) -> None:
    reason = f"for {choices.examples:,} training nodes"
    choices.choose_schedule(reason, 4 * math.sqrt(choices.examples), steps=1000, patient_steps=100)
