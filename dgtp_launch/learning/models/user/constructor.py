"""Which arguments a user's constructor gets: sizes by name where the names tell, else by position."""

import inspect
import itertools
import re
import reprlib
from collections.abc import Callable, Container
from inspect import Parameter
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch

from dgtp_launch.learning.models.arguments import given_arguments, is_named
from dgtp_launch.learning.models.user.graph_arguments import graph_arguments, widths_by_type
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import Adaptation, ModelSpec

# Names are matched in lower case and without underscores. Of two names for a size, the earlier pattern wins.
_COUNT, _UNIT = (
    "(n|num|d|dim|c|size)?",
    "(size|dim|dimension|channels?|feats?|features?|units|width|ch|c|d|f)*",
)
_SIZES = (
    [f"{_COUNT}(in|input|inputs){_UNIT}", f"{_COUNT}(node)?(feats?|features?){_UNIT}"],
    [f"{_COUNT}(hid|hidden|hiddens){_UNIT}", f"{_COUNT}h{_UNIT}"],
    [f"{_COUNT}(class|classes|cls|labels|targets|tasks){_UNIT}", f"{_COUNT}(out|output|outputs){_UNIT}"],
)
_LAYERS = "(n|num)?(gnn|conv)?layers?(num)?|depth"
_DROPOUT = "dp|(feat)?drop(out)?(p|rate|ratio|prob)?"
_NODES, _ACTIVATION = "(n|num)nodes?|nodenum", "act|activation"
_OTHER = (
    r".*heads?|aggr.*|alpha|bias|norm.*|residual|device|args|opts?|cfg|config|params|g|graph|data|dataset"
)
_NO_SIZE = "|".join([_LAYERS, _DROPOUT, _NODES, _ACTIVATION, _OTHER])
_WHOLE_GRAPH = "h?g|graph|a|adj.*|edgeindex"
INPUT, HIDDEN, OUTPUT = range(3)


class SizeParameter(NamedTuple):
    """A parameter that a size is handed to."""

    parameter: Parameter
    size: int
    """INPUT, HIDDEN or OUTPUT."""
    is_by_name: bool
    is_given: bool
    """Whether --model-arg overrides the size."""


def _is(parameter: Parameter, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, parameter.name.lower().replace("_", "")))


def _is_required(parameter: Parameter) -> bool:
    return parameter.default is Parameter.empty


def _parameters(build: Callable[..., Any]) -> list[Parameter]:
    found = list(inspect.signature(build).parameters.values())
    if isinstance(build, type) and not any(map(is_named, found)):
        # A subclass that hands *args on to one of PyG's, whose third size is not the output's.
        for base in build.__mro__:
            if found and base.__module__.startswith("torch_geometric."):
                return list(inspect.signature(base).parameters.values())
    return found


def _size_parameters(
    named: list[Parameter], taken: Container[str], adaptation: Adaptation
) -> dict[int, Parameter]:
    """For the input, hidden and output size (0, 1 and 2), the parameter that takes it, if any does."""
    told: dict[int, Parameter] = {}
    for size, patterns in enumerate(_SIZES):
        matching = [parameter for pattern in patterns for parameter in named if _is(parameter, pattern)]
        matching = [parameter for parameter in matching if parameter.name not in taken]
        matching = [parameter for parameter in matching if parameter.name not in adaptation.options]
        if matching:
            # A later parameter with a default is an option, if an earlier one can be the size.
            told[size] = min(matching, key=lambda each: named.index(each) > 2 and not _is_required(each))
    skipped = adaptation.options if adaptation.closes_gaps else []
    placed = [each for each in named if each.name not in taken and each.name not in skipped]
    untold = {
        place: parameter
        for place, parameter in enumerate(placed[:3])
        if parameter not in told.values() and not _is(parameter, _NO_SIZE)
    }
    if 1 in untold and 2 not in untold and 2 not in told:  # only two sizes, so no hidden one
        untold[2] = untold.pop(1)
    for size, parameter in untold.items():
        if parameter.name in adaptation.options:
            continue
        if size not in told or (named.index(told[size]) > 2 and not _is_required(told[size])):
            told[size] = parameter
    return told


def _settings(named: list[Parameter], spec: ModelSpec) -> dict[str, Any]:
    """A parameter's own default stands, except under the three names that the job's flags have always set."""
    dataset = SimpleNamespace(
        num_features=spec.in_width,
        num_node_features=spec.in_width,
        num_classes=spec.out_width,
        num_relations=len(spec.types.relations),
    )
    offered = {
        _LAYERS: spec.layers,
        f"p|{_DROPOUT}": spec.dropout,
        _NODES: spec.nodes,
        _ACTIVATION: torch.relu,
        "dataset": dataset,
    }
    return {
        parameter.name: value
        for parameter in named
        if _is_required(parameter) or parameter.name in ("n_layers", "num_layers", "dropout")
        for pattern, value in offered.items()
        if _is(parameter, pattern)
    }


def _about_graph(named: list[Parameter], spec: ModelSpec, as_triples: bool) -> dict[str, Any]:
    """A default stands, unless it is None or a number, which only the graph can have right."""
    return {
        parameter.name: make()
        for pattern, make in graph_arguments(spec, as_triples).items()
        for parameter in named
        if _is(parameter, pattern)
        and (_is_required(parameter) or parameter.default is None or type(parameter.default) is int)
    }


def _brief(value: Any) -> str:
    if type(value).__name__ in ("DGLGraph", "HeteroData"):
        return f"<{type(value).__name__} of the types and sizes>"
    return getattr(value, "__name__", None) or reprlib.repr(value)


def _asking_for(missing: list[Parameter], model: str) -> str:
    flags = " ".join(f"--model-arg {each.name}=VALUE" for each in missing)
    message = f"{model} needs a value for {' and '.join(each.name for each in missing)}. Add {flags}."
    if graphs := [each.name for each in missing if _is(each, _WHOLE_GRAPH)]:
        message += (
            f" If {graphs[0]} is the whole graph, let forward take it, since each batch is another graph."
        )
    return message


class Construction:
    """Calling it builds the module. As text, it is that call."""

    def __init__(
        self,
        build: Callable[..., Any],
        name: str,
        spec: ModelSpec,
        by_type: bool = False,
        as_triples: bool = False,
        adaptation: Adaptation | None = None,
    ) -> None:
        """The input width may be given `by_type`, and the relations in their less usual form."""
        parameters = _parameters(build)
        named = [parameter for parameter in parameters if is_named(parameter)]
        sizes: list[Any] = [widths_by_type(spec) if by_type else spec.in_width, spec.hidden, spec.out_width]
        about_graph = _about_graph(named, spec, as_triples)
        given = given_arguments(spec.arguments, parameters, name)
        self._build, self._name, self._unnamed = build, name, []
        self.size_parameters: list[SizeParameter] = []
        leading = [each for each in named if each.kind is not Parameter.KEYWORD_ONLY]
        if len(leading) < 3 and any(each.kind is Parameter.VAR_POSITIONAL for each in parameters):
            values = {each.name: size for each, size in zip(leading, sizes, strict=False)}
            self._unnamed, takes_width = sizes[len(leading) :], True
        else:
            told = _size_parameters(named, about_graph, adaptation or Adaptation())
            if spec.by_type and 0 in told and told[0].default in (-1, (-1, -1)):
                del told[0]  # lazy, so each type keeps its width
            values = {parameter.name: sizes[size] for size, parameter in told.items()}
            takes_width = 0 in told and told[0].name not in given
            self.size_parameters = [
                SizeParameter(each, size, _is(each, "|".join(_SIZES[size])), each.name in given)
                for size, each in sorted(told.items())
            ]
        self.has_one_width, self.is_by_type = takes_width and not by_type, takes_width and by_type
        values = _settings(named, spec) | values | about_graph | given
        if missing := [each for each in named if _is_required(each) and each.name not in values]:
            raise InputError(_asking_for(missing, name))
        self._values = {each.name: values[each.name] for each in named if each.name in values} | values
        by_place = [each for each in leading if self._unnamed or each.kind is Parameter.POSITIONAL_ONLY]
        self._by_place = {each.name: values.get(each.name, each.default) for each in by_place}

    def __call__(self) -> Any:
        by_name = {key: value for key, value in self._values.items() if key not in self._by_place}
        return self._build(*self._by_place.values(), *self._unnamed, **by_name)

    def __str__(self) -> str:
        named = [f"{k}={_brief(v)}" for k, v in self._values.items()]
        named[len(self._by_place) : len(self._by_place)] = map(str, self._unnamed)
        return f"{self._name}({', '.join(named)})"


def constructions(
    build: Callable[..., Any], name: str, spec: ModelSpec, adaptation: Adaptation
) -> list[Construction]:
    """A name does not tell a width from a dict of widths, or names from triples. The likeliest is first."""
    if not spec.by_type:
        return [Construction(build, name, spec, adaptation=adaptation)]
    differ = len(set(spec.in_widths)) > 1
    options = itertools.product([False, True], [differ, not differ])
    found = [
        Construction(build, name, spec, by_type, as_triples, adaptation) for as_triples, by_type in options
    ]
    return list({str(each): each for each in found}.values())
