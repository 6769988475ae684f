"""Which call suits a model. On a heterogeneous graph several may, to be tried in order."""

import inspect
import itertools
import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from torch import nn

from dgtp_launch.learning.models.user.calls.base import Call, Forward, is_from, is_required
from dgtp_launch.learning.models.user.calls.dgl_call import DglCall, TypedDglCall
from dgtp_launch.learning.models.user.calls.matrix_call import MatrixCall
from dgtp_launch.learning.models.user.calls.pyg_call import PygCall, TypedPygCall
from dgtp_launch.learning.models.user.calls.pyg_parameters import meaning
from dgtp_launch.learning.models.user.calls.to_hetero import with_all_types
from dgtp_launch.learning.models.user.calls.view import View, triples
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import Adaptation, ModelSpec

PAIRS = "edge_label_index"
_BLOCKS_FIRST = re.compile(r"(blocks|mfgs)(,\w+)?|(?!adj|edge)\w+,(x|h|inputs|feats?|features|blocks|mfgs)")
GRAPH = re.compile(r"h?g|(hetero_?)?graph", re.IGNORECASE)
_READS_EDGE_TYPES = re.compile(r"\b(ETYPE|_TYPE|edge_type)\b")
Form = Literal["typed", "to_hetero", "flat", "matrix"]


class Way(NamedTuple):
    form: Form
    view: View
    one_graph: bool = False
    """For DGL, in place of blocks."""
    features_first: bool = False
    """Whether they come before the one graph or the matrix."""


def plain_way(spec: ModelSpec, adaptation: Adaptation) -> Way:
    """For a graph with one type of node and of edge."""
    form: Form = "matrix" if adaptation.graph == "matrix" else "flat"
    return Way(form, View(spec), adaptation.graph == "one_graph", adaptation.features_first)


def _parameters(function: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    except ValueError:  # TorchScript
        return [inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)]


def scores_pairs_itself(module: nn.Module) -> bool:
    """As PyG's link examples do, in which `forward` is an encoder and then a decoder."""
    takes_pairs = any(each.name == PAIRS and is_required(each) for each in _parameters(module))
    return takes_pairs and all(callable(getattr(module, name, None)) for name in ("encoder", "decoder"))


def find_forward(module: Any) -> Forward:
    has_encode = type(module).forward is nn.Module.forward and hasattr(module, "encode")
    function = module.encoder if scores_pairs_itself(module) else module.encode if has_encode else module
    hands_on = type(module).forward.__qualname__ == "GAE.forward"
    return Forward(function, _parameters(module.encoder if hands_on else function))


def is_pyg(module: nn.Module, spec: ModelSpec) -> bool:
    """By the names of `forward`'s parameters, or else by the library that the model is made of."""
    assert spec.code
    names = find_forward(module).names
    if {"edge_index", "edge_index_dict"} & set(names):
        return True
    if _BLOCKS_FIRST.fullmatch(",".join(names[:2])) or any(is_from(each, "dgl") for each in module.modules()):
        return False
    takes_one = len(names) == 1 and names != ["args"] and not GRAPH.fullmatch(names[0])
    has_layers = any(is_from(each, "torch_geometric") for each in module.modules())
    return has_layers or takes_one or spec.code.libraries == ["torch_geometric"]


def known_relations(module: nn.Module) -> set[Any]:
    """The names and triples for which the libraries' heterogeneous layers in it have modules."""
    known: set[Any] = set()
    layer: Any
    for layer in module.modules():
        kinds = {kind.__name__ for kind in type(layer).__mro__}
        if "HeteroGraphConv" in kinds and is_from(layer, "dgl"):
            known.update(layer.mod_dict)
        elif "GraphModule" in kinds:  # from to_hetero, which looks each triple up in its inputs
            gets = [node.args[1] for node in layer.graph.nodes if node.target == "get"]
            known.update(key for key in gets if isinstance(key, tuple))
        elif is_from(layer, "torch_geometric"):
            known.update(layer.convs.keys() if "HeteroConv" in kinds else ())
            known.update(layer.edge_types if "HGTConv" in kinds else ())
            known.update(layer.metadata[1] if "HANConv" in kinds else ())
    return known


def reads_edge_types(module: nn.Module, spec: ModelSpec) -> bool:
    assert spec.code
    has_parameter = "edge_type" in map(meaning, find_forward(module).names)
    has_layer = any(hasattr(each, "num_relations") or hasattr(each, "num_types") for each in module.modules())
    return has_parameter or has_layer or bool(_READS_EDGE_TYPES.search(spec.code.identity))


def _forms(module: nn.Module, spec: ModelSpec) -> list[Form]:
    forward = find_forward(module)
    if known_relations(module) or any(name.endswith("_dict") for name in forward.names):
        return ["typed"]
    passes_messages = any(hasattr(each, "propagate") for each in module.modules())
    keys = set(map(meaning, forward.names))
    if "edge_type" in keys or "adjs" in keys:
        return ["flat"]
    if passes_messages and forward.function is module and "edge_index" in keys:
        return ["to_hetero", "flat", "typed"]
    return ["flat", "typed"] if reads_edge_types(module, spec) else ["typed", "flat"]


def _unknown_relations(module: nn.Module, spec: ModelSpec) -> frozenset[int]:
    known, ours = known_relations(module), triples(spec.types)
    unknown = frozenset(n for n, triple in enumerate(ours) if known and not {triple, triple[1]} & known)
    if len(unknown) == len(ours):
        raise InputError(
            f"The model has layers for the relations {', '.join(sorted(map(str, known)))}, but the graph's "
            f"are {', '.join(map(str, ours))}. Give them the same names."
        )
    return unknown


def ways(module: nn.Module, spec: ModelSpec, has_one_width: bool, adaptation: Adaptation) -> Iterator[Way]:
    """`has_one_width` says that the model was built for the widest type's rows."""
    is_uneven, unknown = len(set(spec.in_widths)) > 1, _unknown_relations(module, spec)
    if adaptation.graph == "matrix":
        yield Way("matrix", View(spec, is_uneven), features_first=adaptation.features_first)
        return
    added = frozenset(number for number, each in enumerate(spec.types.relations) if each.is_added)
    may_be_graph = not is_pyg(module, spec) and any(map(GRAPH.fullmatch, find_forward(module).names[:1]))
    graphs = [True] if adaptation.graph == "one_graph" else [False, True][: 1 + may_be_graph]
    hidden = [
        each for each in dict.fromkeys([unknown, unknown | added]) if len(each) < len(spec.types.relations)
    ]
    pads = [is_uneven] if has_one_width or not is_uneven else [False, True]
    fills = [False, True][: 1 + View(spec).fields.are_uneven]
    for form in _forms(module, spec):
        if form == "flat":
            yield from (
                Way(form, View(spec, is_uneven), one_graph, adaptation.features_first) for one_graph in graphs
            )
            continue
        options = itertools.product(hidden if form == "typed" else hidden[:1], graphs, pads, fills)
        for left_out, one_graph, pad, fill in options:
            yield Way(form, View(spec, pad, fill, left_out), one_graph, adaptation.features_first)


def make_call(module: nn.Module, way: Way) -> Call:
    forward, is_flat = find_forward(module), way.form == "flat"
    if way.form == "matrix":
        return MatrixCall(module, forward, way.view, way.features_first)
    if way.one_graph or not is_pyg(module, way.view.spec):
        return (DglCall if is_flat else TypedDglCall)(
            module, forward, way.view, way.one_graph, way.features_first
        )
    if way.form != "to_hetero":
        return (PygCall if is_flat else TypedPygCall)(module, forward, way.view)
    made, function = with_all_types(module, way.view)
    return TypedPygCall(made, forward._replace(function=function), way.view, as_written=module)
