"""The batches, loss and model for links follow the metric and how many links there are."""

import math

from dgtp_launch.run.defaults.choices import Choices


def choose_for_links(choices: Choices) -> None:
    reason = f"for {choices.examples:,} training links"
    choices.choose_schedule(reason, 4 * math.sqrt(choices.examples), steps=1000, patient_steps=100)
