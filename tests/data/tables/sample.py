"""A small generated graph in tables, and what reading it must give."""

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import graph_content

_RANDOM = np.random.default_rng(0)
NODES = pd.DataFrame(
    {
        "id": np.arange(1, 41),
        "height": _RANDOM.integers(600, 800, 40) / 4,
        "town": _RANDOM.choice(["Hull", "York", "Ely"], 40),
        "label": _RANDOM.choice(["goes", "stays"], 40),
    }
)
HEIGHTS = (NODES.height - NODES.height.mean()) / NODES.height.std(ddof=0)
_ENDS = np.concatenate([np.arange(40), _RANDOM.integers(40, size=80)])
EDGES = pd.DataFrame({"source": _ENDS + 1, "target": (_ENDS + _RANDOM.integers(1, 40, 120)) % 40 + 1})
EDGES = EDGES.drop_duplicates().sample(frac=1, random_state=0).reset_index(drop=True)
PAIRS = sorted({*map(tuple, EDGES.to_numpy().tolist()), *map(tuple, EDGES.to_numpy()[:, ::-1].tolist())})


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def assert_is_the_sample(graph, name=lambda number: number, warnings=0):
    """`name` gives each node's id from its number."""
    content, labels = graph_content(graph), graph.reading.class_labels
    assert content["edges"] == sorted((name(a), name(b)) for a, b in PAIRS)
    assert content["features"] == {
        name(row.id): pytest.approx(
            [HEIGHTS[row.Index], *(int(row.town == town) for town in ("Ely", "Hull", "York"))], abs=1e-5
        )
        for row in NODES.itertuples()
    }
    found = {
        node: labels[each] for split in ("train", "valid", "test") for node, each in content[split].items()
    }
    assert found == {name(row.id): row.label for row in NODES.itertuples()}
    assert len(graph.reading.warnings) == warnings, graph.reading.warnings
