"""What the user is told of how their model meets the graph's types and edge data."""

from torch import nn

from dgtp_launch.learning.models.user.calls.base import Call
from dgtp_launch.learning.models.user.calls.choice import Way, is_pyg, reads_edge_types
from dgtp_launch.learning.models.user.calls.view import View, triples
from dgtp_launch.spec.model import Adaptation

_MOST_NAMED = 12


def listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def graph_in_words(view: View) -> str:
    """For a model that looked something up in vain."""
    names = view.fields.names
    fields = f"The edges have {listed(names)}." if names else "The edges have no weights or features."
    if not view.spec.by_type:
        return fields
    relations = [str(each) for each in triples(view.spec.types)]
    added = any(each.is_added for each in view.spec.types.relations)
    return (
        f"The node types are {listed(view.names)}, and the relations {listed(relations)}. {fields}"
        + " With --directed, no reverse relations are added." * added
    )


def notes_on_types(module: nn.Module, way: Way) -> list[str]:
    view, spec, notes = way.view, way.view.spec, []
    if way.form == "to_hetero":
        notes.append("The model is for one type of node and of edge, so PyG's to_hetero is applied to it.")
    if way.form == "flat" and spec.by_type:
        if reads_edge_types(module, spec):
            numbered = [f"{number} {name}" for number, (_, name, _) in view.relations.items()]
            notes.append(f"The model gets all types as one graph, with the relations {listed(numbered)}.")
        else:
            fix = (
                "layers that to_hetero accepts, or HeteroConv" if is_pyg(module, spec) else "HeteroGraphConv"
            )
            notes.append(
                f"The model gets all types as one graph, and treats them alike. "
                f"To tell them apart, use {fix}."
            )
    if way.form == "matrix" and spec.by_type:
        notes.append("The model gets all types as one graph, and treats them alike.")
    if view.pads_rows:
        notes.append(
            f"The model takes one input width, so each type's rows are padded with zeros to {spec.in_width}."
        )
    if view.fills_edges:
        notes.append("Where a relation has less edge data than another, it gets zeros, and weights of 1.")
    if view.hidden_relations:
        names = [spec.types.relations[number].name for number in sorted(view.hidden_relations)]
        notes.append(f"The model has no layers for {listed(names)}, so it does not get those relations.")
    return notes


def notes_on_adaptation(adaptation: Adaptation) -> list[str]:
    notes = [
        f"{name} is not one of the three sizes, so only --model-arg sets it." for name in adaptation.options
    ]
    if adaptation.graph == "one_graph":
        notes.append("The model takes one graph for all its layers, so it gets each batch as one graph.")
    if place := adaptation.scores_place:
        notes.append(f"The scores are item {place} of what the model returns, counting from 0.")
    return notes


def notes_on_edge_data(call: Call, is_used: bool) -> list[str]:
    given = call.edge_data_names() if is_used else {}
    places = "; ".join(f"{listed(names)} in {place}" for place, names in given.items())
    unused = [name for name in call.view.fields.names if not any(name in each for each in given.values())]
    notes = [f"The model gets the edges' {places}."] if given else []
    return notes + ([f"The model does not use the edges' {listed(unused)}."] if unused else [])
