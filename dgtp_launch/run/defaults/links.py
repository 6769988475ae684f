"""The batches, loss and model for links follow the metric and how many links there are."""

import math

from dgtp_launch.run.defaults.choices import Choices

_MANY_LINKS = 1_000_000
_SHARED_NEGATIVES = {"softmax": 512, "bpr": 256}


def choose_link_loss(choices: Choices) -> None:
    """One negative a link teaches no list of the best K, so this holds for a tuned job too."""
    metric = choices.setup.objective.metric
    if metric.top and choices.is_open("negatives") and choices.job.built_in_model:
        choices.choose(f"for {metric.name}", link_loss="softmax")
    _choose_pool(choices)


def _choose_pool(choices: Choices) -> None:
    if (loss := choices.job.link_loss) in _SHARED_NEGATIVES:
        choices.choose(f"for {loss}, which shares them in a step", negatives=_SHARED_NEGATIVES[loss])


def choose_for_links(choices: Choices) -> None:
    reason, root = f"for {choices.examples:,} training links", math.sqrt(choices.examples)
    metric = choices.setup.objective.metric.name
    if metric in ("auc", "ap") and choices.is_open("link_loss", "negatives") and _is_left_to_us(choices):
        choices.choose(f"for {metric}", link_loss="bpr")
        _choose_pool(choices)
    if choices.job.link_loss not in _SHARED_NEGATIVES:
        choices.choose_schedule(reason, 4 * root, steps=1000, patient_steps=100)
        return
    # A step pays for its pools whatever its size, so it takes more links.
    choices.choose_schedule(reason, 7 * root, steps=600, patient_steps=120)
    if _is_left_to_us(choices):
        choices.choose(reason, fanout=[10, 10], hidden=64, dropout=0, lr=0.01)


def _is_left_to_us(choices: Choices) -> bool:
    return bool(choices.job.built_in_model) and choices.examples <= _MANY_LINKS
