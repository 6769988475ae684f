import random

import numpy as np
import pytest
import torch

from dgtp_launch.learning.state import ModuleState, describe_tensors, merge_buffer, seed_generators
from dgtp_launch.spec.control.arrays import pack, unpack


def module_with(big):
    module = torch.nn.Linear(2, 2)
    module.frozen = torch.nn.Parameter(torch.tensor([big]), requires_grad=False)
    module.register_buffer("count", torch.tensor(big))
    module.register_buffer("fine", torch.tensor([1 + big * 2.0**-60], dtype=torch.float64))
    module.register_buffer("flags", torch.tensor([bool(big), False]))
    module.register_buffer("coarse", torch.tensor([big / 7], dtype=torch.bfloat16))
    return module


def test_every_tensor_that_is_not_trained_travels_exactly():
    source, target = module_with(2**53 + 123456789), module_with(0)
    state = ModuleState(source, tensors := describe_tensors(source))

    ModuleState(target, tensors).load(unpack(pack({"parameters": state.parameters(), **state.buffers})))

    assert len(state.parameters()) == 6
    torch.testing.assert_close(target.state_dict(), source.state_dict(), rtol=0, atol=0)


def test_only_changed_buffers_are_sent_and_evaluation_can_be_undone():
    state = ModuleState(module := module_with(5), describe_tensors(module))
    module.count += 1
    assert state.changed_buffers() == {"buffer/count": 6}
    state.undo_changes()
    assert module.count == 5


@pytest.mark.parametrize(
    ("before", "first", "second", "merged"),
    [
        (2**60 + 1, 2**60 + 2, 2**60 + 2, 2**60 + 2),
        (2**60 + 1, 2**60 + 5, 2**60 + 1, 2**60 + 4),
        ([0.0, np.inf], [1.0, np.inf], [5.0, np.inf], [2.0, np.inf]),
        ([False, False], [True, False], [False, True], [True, False]),
    ],
)
def test_buffers_take_the_weighted_mean_in_their_own_type(before, first, second, merged):
    result = merge_buffer(np.array(before), [(0.75, np.array(first)), (0.25, np.array(second))])
    assert (result.tolist(), result.dtype) == (merged, np.array(before).dtype)


def test_all_three_generators_follow_the_seed():
    def draws(seed):
        seed_generators(seed)
        return np.array([torch.rand(()).item(), np.random.rand(), random.random()])

    assert (draws(2**62 + 1) == draws(2**62 + 1)).all()
    assert (draws(2**62 + 1) != draws(2**62 + 2)).all()
