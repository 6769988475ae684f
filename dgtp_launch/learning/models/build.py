"""From a model's description to the model."""

from torch import Tensor

from dgtp_launch.learning.models.base import Inputs, Model
from dgtp_launch.learning.models.sage import GraphSage
from dgtp_launch.learning.models.user_model import UserModel
from dgtp_launch.learning.state import describe_tensors, seed_generators
from dgtp_launch.spec.model import ModelSpec, ModelTraits


class _Sage(Model):
    def __init__(self, spec: ModelSpec) -> None:
        self.module = GraphSage(spec.in_width, spec.hidden, spec.out_width, spec.layers, spec.dropout)

    def outputs(self, inputs: Inputs) -> Tensor:
        return self.module(inputs.blocks, inputs.rows, inputs.nodes, inputs.key)


def build_model(spec: ModelSpec) -> Model:
    """On the CPU, with every tensor made, and with the same values in every process."""
    seed_generators(spec.seed)
    return UserModel(spec, spec.code) if spec.code else _Sage(spec)


def try_model(spec: ModelSpec) -> ModelTraits:
    """Runs once on each host, in a process of its own, before anything is staged."""
    return ModelTraits(tensors=describe_tensors(build_model(spec).module))
