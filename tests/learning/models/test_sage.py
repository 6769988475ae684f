import numpy as np
import pytest
import torch

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.models.sage import GraphSage


@pytest.mark.parametrize("probability", [0.5, 0.3])
def test_dropout_drops_its_share_rescales_and_masks_the_gradient(probability):
    """Both layers pass each row on as it is, so the output shows the mask."""
    model = GraphSage(8, 8, 8, layers=2, dropout=probability)
    for layer in model.layers:
        layer.fc_self.weight.data, layer.fc_self.bias.data = torch.eye(8), torch.zeros(8)
    no_edges = Block(torch.zeros(20_001, dtype=torch.int32), torch.zeros(0, dtype=torch.int32))
    rows = torch.ones(20_000, 8, requires_grad=True)
    nodes = np.arange(20_000)

    output = model([no_edges] * 2, rows, nodes, 0)
    output.sum().backward()

    assert (output == 0).float().mean() == pytest.approx(probability, abs=0.005)
    assert output.unique().tolist() == pytest.approx([0, 1 / (1 - probability)])
    assert torch.equal(rows.grad, output)
    assert not torch.equal(model([no_edges] * 2, rows, nodes, 1), output)
    assert torch.equal(model.eval()([no_edges] * 2, rows, nodes, 1), rows)
