import pytest
import torch

from tests.learning.models.helpers import write

_OWN = """import torch
from torch import nn
{head}
class Net(nn.Module):
    def __init__(self, {parameters}):
        super().__init__()
        {layers}
    def forward(self, {inputs}):
        return {result}
    {more}
"""


@pytest.fixture(autouse=True)
def _one_thread():
    """On tensors this small, threads only wait for each other."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def own(tmp_path):
    """Writes a user's model that differs from a plain PyG one in the given parts. Returns its --model."""

    def path(name="Net", **changes):
        parts = {
            "head": "from torch_geometric.nn import HeteroConv, SAGEConv, TransformerConv, to_hetero",
            "parameters": "i, h, o",
            "layers": "self.a = SAGEConv(i, o)",
            "inputs": "x, edge_index",
            "result": "self.a(x, edge_index)",
            "more": "",
        }
        return f"{write(tmp_path / 'own.py', _OWN.format(**parts | changes))}:{name}"

    return path
