"""With --degrees, a built-in model is the same model on rows that start with log(1 + degree)."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dgtp_launch.spec.model import BUILT_IN_MODELS
from tests.learning.models.helpers import WIDTH, Graph, spec_for, tried
from tests.learning.models.typed import TypedGraph


@pytest.mark.parametrize("name", BUILT_IN_MODELS)
def test_on_a_plain_graph(name):
    graph, wider = Graph(), Graph()
    wider.rows = torch.column_stack([graph.arrays["degrees"].log1p(), graph.rows])
    plain, plain_traits = tried(spec_for(name, in_width=WIDTH + 1))
    model, traits = tried(spec_for(name, degrees=True))

    expected = plain.outputs(wider.batch(plain_traits))

    assert_close(model.outputs(graph.batch(traits)), expected)
    assert_close(graph.by_layers(model, traits), expected, rtol=1e-4, atol=1e-4)
    assert traits.summands is None


def test_on_a_graph_with_types():
    graph, wider = TypedGraph(), TypedGraph(widths=(7, 10, 5))
    wider.edges, wider.x = graph.edges, {}
    for name, rows in graph.x.items():
        wider.x[name] = torch.column_stack([torch.tensor(graph.degrees[graph.members[name]]).log1p(), rows])
    (plain, plain_traits), (model, traits) = tried(wider.spec()), tried(graph.spec(degrees=True))
    nodes = np.arange(len(graph.kinds))

    expected = plain.outputs(wider.batch(plain_traits, nodes))

    assert_close(model.outputs(graph.batch(traits, nodes)), expected)
    assert_close(graph.of(graph.by_layers(model, traits), nodes), expected, rtol=1e-4, atol=1e-4)
