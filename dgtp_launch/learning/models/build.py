"""From a model's description to the model."""

import importlib
import inspect

from dgtp_launch.learning.models.arguments import given_arguments
from dgtp_launch.learning.models.base import Model
from dgtp_launch.learning.models.degrees import WithDegrees
from dgtp_launch.learning.models.edge_head import WithEdgeHead
from dgtp_launch.learning.models.edges.model import EdgeModel
from dgtp_launch.learning.models.relational.model import RelationalModel
from dgtp_launch.learning.models.stack import BuiltInModel
from dgtp_launch.learning.models.user.blame import is_out_of_memory
from dgtp_launch.learning.models.user.checks.adapting import find_adaptation
from dgtp_launch.learning.models.user.checks.experiments import Experiments
from dgtp_launch.learning.models.user.model import UserModel
from dgtp_launch.learning.models.user.trial import try_user_model
from dgtp_launch.learning.state import describe_tensors, seed_generators
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import BUILT_IN_MODELS, ModelSpec, ModelTraits


def build_model(spec: ModelSpec) -> Model:
    """On the CPU, with every tensor made, and with the same values in every process."""
    model: Model
    if spec.code:
        model = UserModel(spec, spec.code.adaptation or find_adaptation(Experiments(spec)))
    else:
        model = WithDegrees(_built_in(spec)) if spec.degrees else _built_in(spec)
    return WithEdgeHead(model, spec) if spec.edge_outputs else model


def try_model(spec: ModelSpec) -> ModelTraits:
    """Runs once on each host, in a process of its own, before anything is staged."""
    try:
        traits = try_user_model(spec) if spec.code else _built_in_traits(spec)
        if not spec.edge_outputs:
            return traits
        code = spec.code and spec.code.model_copy(update={"adaptation": traits.adaptation})
        with_head = build_model(spec.model_copy(update={"code": code}))
        return traits.model_copy(update={"tensors": describe_tensors(with_head.module)})
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            "The model itself does not fit in memory. Lower --hidden, or make it smaller."
        ) from error


def _built_in_traits(spec: ModelSpec) -> ModelTraits:
    stack = _built_in(spec).module
    return ModelTraits(
        tensors=describe_tensors(stack),
        node_arrays=sorted({*stack.node_arrays, "degrees"}) if spec.degrees else stack.node_arrays,
        edge_data=spec.reads_edges,
        layerwise=True,
        summands=None if spec.degrees else stack.summands,  # a store's sum lacks that column
        notes=[f"--model {spec.built_in} reads no edge data. sage, the default, does."]
        * (spec.types.edge_width > 0 and not spec.reads_edges),
    )


def _built_in(spec: ModelSpec) -> BuiltInModel | RelationalModel | EdgeModel:
    name = spec.built_in or "sage"
    if spec.by_type or spec.reads_edges:
        return _relational(spec, name)
    stack = getattr(importlib.import_module(f"{__package__}.{name}"), BUILT_IN_MODELS[name])
    sizes = (spec.in_width, spec.hidden, spec.out_width, spec.layers, spec.dropout)
    further = list(inspect.signature(stack).parameters.values())[len(sizes) :]
    seed_generators(spec.seed)
    return BuiltInModel(stack(*sizes, **given_arguments(spec.arguments, further, name)))


def _relational(spec: ModelSpec, name: str) -> RelationalModel | EdgeModel:
    if name != "sage":
        raise InputError(
            f"--model {name} is for graphs with one type of node and of edge, and this one has several. "
            "Use --model sage, or a heterogeneous DGL or PyG model of your own."
        )
    given_arguments(spec.arguments, [], name)  # it takes none, and says so
    seed_generators(spec.seed)
    model = EdgeModel(spec) if spec.reads_edges else RelationalModel(spec)
    model.add_relation_vectors(spec)
    return model
