import numpy as np
import pytest
import torch

from dgtp_launch.learning.optimisers import learning_rate_at, optimiser_for
from dgtp_launch.spec.job import load_job
from tests.reference import OPTIMISERS


@pytest.mark.parametrize("weight_decay", [None, 0.3])
@pytest.mark.parametrize("name", OPTIMISERS)
def test_steps_equal_torchs_under_a_cosine_schedule(name, weight_decay):
    flags = {"optimizer": name, "weight_decay": weight_decay, "lr": 0.1, "lr_schedule": "cosine", "epochs": 4}
    job, (initial, *gradients) = (
        load_job(None, flags),
        np.random.default_rng(0).normal(size=(21, 50)).astype("f"),
    )
    ours, parameter = optimiser_for(job), torch.nn.Parameter(torch.tensor(initial))
    state = {"parameters": initial, **{name: np.zeros_like(initial) for name in ours.state_names}}
    theirs = OPTIMISERS[name]([parameter], lr=0.1, **({"weight_decay": weight_decay} if weight_decay else {}))
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(theirs, 20)

    for iteration, gradient in enumerate(gradients):
        ours.step(state, gradient, learning_rate_at(job, iteration, 5), iteration + 1)
        parameter.grad = torch.tensor(gradient)
        theirs.step()
        cosine.step()

    assert state["parameters"] == pytest.approx(parameter.detach().numpy(), abs=1e-5)
