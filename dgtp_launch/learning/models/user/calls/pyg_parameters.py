"""What each parameter of a PyG model's `forward` stands for."""

import re
from inspect import Parameter

from dgtp_launch.learning.models.user.calls.base import is_required
from dgtp_launch.spec.errors import InputError

# From what a NeighborLoader's batch holds to the names that `forward` may have for it.
NAMES = {
    "x": "x|h|(node_)?feat(s|ures?)?",
    "edge_index": "edge_?(index|idx|indices)|edges|adj(_t)?",
    "edge_type": "e(dge_?)?types?",
    "node_type": "n(ode_?)?types?",
    "adjs": "adjs",
    "n_id": "n_ids?|node_ids?",
    "batch_size": "batch_size",
    "batch": "batch",
    "edge_weight": "edge_weights?",
    "edge_attr": "edge_(attrs?|feat(s|ures?)?)",
    "num_sampled_nodes": "num_sampled_nodes(_per_hop)?",
    "num_sampled_edges": "num_sampled_edges(_per_hop)?",
}
EDGE_DATA, TYPES = ("edge_weight", "edge_attr"), ("edge_type", "node_type")
_GIVEN_IF_OPTIONAL = ("x", "edge_index", "adjs", "n_id")


def meaning(name: str) -> str | None:
    return next((key for key, names in NAMES.items() if re.fullmatch(f"({names})(_dict)?", name)), None)


def meanings(
    parameters: list[Parameter], at_hand: list[str], lacking: tuple[str, ...]
) -> dict[Parameter, str]:
    """Those with a default keep it, unless they are the graph itself or among what is `at_hand`."""
    if any(each.kind is Parameter.VAR_POSITIONAL for each in parameters[:1]):
        return {Parameter(name, Parameter.POSITIONAL_ONLY): name for name in ("x", "edge_index")}
    required = list(filter(is_required, parameters))
    told = {
        each: key
        for each in parameters
        if (key := meaning(each.name))
        and key not in lacking
        and (each in required or key in (*_GIVEN_IF_OPTIONAL, *at_hand))
    }
    if (
        len(required) == 1
        and (told.get(required[0], "batch") == "batch")
        and "edge_index" not in told.values()
    ):
        return {required[0]: "data"}
    left = [each for each in ("x", "edge_index") if each not in told.values()]
    untold = [each for each in required if each not in told]
    if unmet := [each for each in untold if meaning(each.name)] + untold[len(left) :]:
        raise InputError(
            f"The model's forward needs {unmet[0].name}, which a batch does not have. Give it a default."
        )
    return told | dict(zip(untold, left, strict=False))
