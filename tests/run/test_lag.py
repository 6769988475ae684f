"""A checkpoint that falls behind is mentioned."""

from types import SimpleNamespace

import pytest

from dgtp_launch.run.legs.ledger import Ledger


@pytest.mark.parametrize(
    ("saved", "done", "words"),
    [(0, 1, ""), (0, 2, "no checkpoint yet"), (3, 3, ""), (3, 4, ""), (3, 5, "checkpoint at epoch 3")],
)
def test_more_than_an_epoch_behind_is_put_into_words(saved, done, words):
    ledger = SimpleNamespace(history=SimpleNamespace(epochs_done=saved), saved_iterations=8 * saved)
    assert Ledger.lag(ledger, done) == words
