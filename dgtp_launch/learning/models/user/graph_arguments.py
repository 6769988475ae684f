"""What a user's constructor can ask for about the graph's types and edge data."""

from collections.abc import Callable
from typing import Any

import torch

from dgtp_launch.learning.models.user.calls.edges import EdgeFields
from dgtp_launch.learning.models.user.calls.view import triples, type_names
from dgtp_launch.spec.model import ModelSpec

_COUNT = "(n|num)"
_UNIT = "(feats?|features?|(feat|feature)?(size|dim|channel|width)s?)"
_WIDTHS = f"(in|input|node)?{_UNIT}dict|(in|input|feat)(dims|sizes)"


def widths_by_type(spec: ModelSpec) -> dict[str, int]:
    return dict(zip(type_names(spec.types), spec.in_widths, strict=True))


def _node_counts(spec: ModelSpec) -> dict[str, int]:
    return {
        name: each.nodes for name, each in zip(type_names(spec.types), spec.types.node_types, strict=True)
    }


def _dgl_graph(spec: ModelSpec) -> Any:
    """With every type and node, but no edges."""
    import dgl

    return dgl.heterograph({triple: ([], []) for triple in triples(spec.types)}, _node_counts(spec))


def _hetero_data(spec: ModelSpec) -> Any:
    """Its tensors have shapes but no values, so a model that computes with them fails aloud."""
    from torch_geometric.data import HeteroData

    data = HeteroData()
    for (name, count), width in zip(_node_counts(spec).items(), spec.in_widths, strict=True):
        data[name].x = torch.empty(count, width, device="meta")
    for triple, relation in zip(triples(spec.types), spec.types.relations, strict=True):
        data[triple].edge_index = torch.empty(2, relation.edges, dtype=torch.long, device="meta")
    return data


def graph_arguments(spec: ModelSpec, relations_as_triples: bool) -> dict[str, Callable[[], Any]]:
    """By patterns for a parameter's name, in lower case and without underscores."""
    edge_width = EdgeFields(spec.types).attr_width
    offered: dict[str, Callable[[], Any]] = {}
    if edge_width:
        pattern = (
            f"{_COUNT}?(in)?edge(in)?((attr|feats?|features?)?(dim|size|channels)|feats?|features|attrs)"
        )
        offered[pattern] = lambda: edge_width
    if not spec.by_type:
        return offered
    names, relations = type_names(spec.types), triples(spec.types)
    relation_names = list(dict.fromkeys(name for _, name, _ in relations))
    return offered | {
        "(rel|relation|etype)names|rels|relations|etypes": lambda: (
            relations if relations_as_triples else relation_names
        ),
        "edgetypes": lambda: relation_names if relations_as_triples else relations,  # PyG's are triples
        "canonical(e|edge)types": lambda: relations,
        "(n|node)types": lambda: names,
        "metadata": lambda: (names, relations),
        f"{_COUNT}(rels?|relations?|(e|edge)types?)": lambda: len(relations),
        f"{_COUNT}(n|node)types?": lambda: len(names),
        f"{_COUNT}nodes?(dict|(by|per)type)": lambda: _node_counts(spec),
        _WIDTHS: lambda: widths_by_type(spec),
        "category|(target|predict|out)(n|node)?type|target(node)?": lambda: names[spec.types.target_type],
        "h?g|(hetero)?graph": lambda: _dgl_graph(spec),
        "(hetero)?data": lambda: _hetero_data(spec),
    }
