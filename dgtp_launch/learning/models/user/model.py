"""A user's own model behind the interface that the built-in ones have."""

import inspect
import itertools
import re
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from dgtp_launch.learning.models.base import Block, Inputs, Model
from dgtp_launch.learning.models.user import layerwise
from dgtp_launch.learning.models.user.blame import Blame
from dgtp_launch.learning.models.user.calls import LAYER_HOOK, Call, is_from, node_counts
from dgtp_launch.learning.models.user.constructor import Construction
from dgtp_launch.learning.models.user.decoder import find_decoder
from dgtp_launch.learning.models.user.dgl_call import DglCall
from dgtp_launch.learning.models.user.importer import import_libraries, import_model, removing_generated_files
from dgtp_launch.learning.models.user.made_up import made_up_batch
from dgtp_launch.learning.models.user.pyg_call import PygCall
from dgtp_launch.learning.models.user.scores import (
    MAY_SQUASH,
    Squash,
    first_tensor,
    squash_of,
    unsquashed,
    with_all_columns,
)
from dgtp_launch.learning.state import seed_generators
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.model import ModelCode, ModelSpec

_BLOCKS_FIRST = re.compile(r"(blocks|mfgs)(,\w+)?|(?!adj|edge)\w+,(x|h|inputs|feats?|features)")


def _choose_call(module: nn.Module, code: ModelCode, hops: int) -> Call:
    """By the names of `forward`'s parameters, or else by the library that the model is made of."""
    forward: Any = module
    inspected: Any = module.forward
    if type(module).forward is nn.Module.forward and hasattr(module, "encode"):
        forward = inspected = module.encode
    try:
        parameters = list(inspect.signature(inspected).parameters.values())
    except ValueError:  # TorchScript
        parameters = [inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)]
    names = [parameter.name for parameter in parameters]
    if "edge_index" in names:
        is_pyg = True
    elif _BLOCKS_FIRST.fullmatch(",".join(names[:2])) or any(
        is_from(each, "dgl") for each in module.modules()
    ):
        is_pyg = False
    else:
        takes_one = len(names) == 1 and names != ["args"]
        has_layers = any(is_from(each, "torch_geometric") for each in module.modules())
        is_pyg = has_layers or takes_one or code.libraries == ["torch_geometric"]
    return PygCall(module, forward, parameters, hops) if is_pyg else DglCall(module, forward)


class UserModel(Model):
    def __init__(self, spec: ModelSpec, code: ModelCode) -> None:
        self._spec, self._name, self._blame = spec, code.name, Blame(code, spec.nodes)
        self._squash: Squash | None = None
        import_libraries(code)
        seed_generators(spec.seed)
        with self.blamed(), removing_generated_files():
            self.module = self._construct(code)
            self.call = _choose_call(self.module, code, spec.layers)
            self.decoder = find_decoder(self.module) if spec.task == "link" else None
        self._blame.usage = f"{self._blame.usage[:-1]} and called as model({self.call.arguments})."
        self.notes = [self._blame.usage]
        if hasattr(self.module, LAYER_HOOK) and not self.call.has_hook:
            self.notes.append(f"{LAYER_HOOK} is not used, since its first parameter is not called depth.")
        self._stop_caching()
        self._make_lazy_tensors()
        if (spec.task == "classify" or self.decoder) and MAY_SQUASH.search(code.identity):
            self._find_squash()

    def blamed(self) -> AbstractContextManager[None]:
        return self._blame()

    def outputs(self, inputs: Inputs) -> Tensor:
        return self._finished(self.target_rows(inputs))

    def target_rows(self, inputs: Inputs) -> Tensor:
        """As the model made them."""
        with self.blamed():
            returned = self.call(inputs)
        counts, scores = node_counts(inputs), first_tensor(returned, self._name)
        returns_one_row = counts[0 if self.call.expands_once else -1] == 1
        if returns_one_row and scores.shape in ((), (self._spec.out_width,)):  # squeezed
            return scores[None]
        # On one graph, a model may return the rows of any number of hops. The targets' come first.
        if scores.ndim and len(scores) in (counts if self.call.expands_once else counts[-1:]):
            return scores[: counts[-1]]
        wanted = f"{counts[0]} nodes" if self.call.expands_once else f"{counts[-1]} target nodes"
        raise InputError(
            f"{self._name} returned scores of shape {list(scores.shape)} for {wanted}. "
            "Return one row for each."
        )

    def decode_all(self, sources: Tensor, destinations: Tensor, relation: int | None = None) -> Tensor:
        if not self.decoder:
            return super().decode_all(sources, destinations, relation)
        return torch.stack([self.decode(each.repeat(len(destinations), 1), destinations) for each in sources])

    def decode(self, sources: Tensor, destinations: Tensor, relations: Tensor | None = None) -> Tensor:
        if not self.decoder:
            return super().decode(sources, destinations, relations)
        with self.blamed():
            scores = first_tensor(self.decoder(sources, destinations), f"{self._name}.decode")
        if scores.numel() != len(sources):
            raise InputError(
                f"{self._name}.decode returned shape {list(scores.shape)} for {len(sources)} pairs. "
                "Return one score for each."
            )
        return unsquashed(scores.reshape(-1), self._squash)

    def message(self, depth: int, rows: Tensor, node_arrays: dict[str, Tensor]) -> Tensor:
        return layerwise.with_ids(rows, node_arrays["ranks"])

    def combine(
        self, depth: int, block: Block, rows: Tensor, messages: Tensor, node_arrays: dict[str, Tensor]
    ) -> Tensor:
        if not len(rows):  # a part without nodes must still learn the width, and a layer may refuse no nodes
            alone = Block(torch.tensor([0, 1], dtype=torch.int32), torch.zeros(1, dtype=torch.int32))
            blank, first = rows.new_zeros(1, rows.shape[1]), {"ranks": torch.zeros(1, dtype=torch.long)}
            return self.combine(depth, alone, blank, self.message(depth, blank, first), first)[:0]
        pieces = []
        for piece, sources, ids in layerwise.subgraphs(block, rows, messages, node_arrays["ranks"]):
            with self.blamed():
                returned = self.call.one_layer(depth, piece, sources, ids)
            pieces.append(
                first_tensor(returned, f"{self._name}.{LAYER_HOOK}")[: len(piece.indptr) - 1].clone()
            )
        made = torch.cat(pieces).float()
        if len(made) != len(rows) or (made.ndim != 2 and depth < self._spec.layers - 1):
            raise InputError(f"{self._name}.{LAYER_HOOK} must return one flat row for each target node.")
        return self._finished(made) if depth == self._spec.layers - 1 else made

    def _finished(self, scores: Tensor) -> Tensor:
        return with_all_columns(
            unsquashed(scores, None if self.decoder else self._squash), self._spec, self._name
        )

    def _construct(self, code: ModelCode) -> nn.Module:
        names = vars(import_model(code))
        if not callable(build := names.get(code.name)):
            known = [name for name, value in names.items() if isinstance(value, type)] or ["a class"]
            raise InputError(f"{Path(code.path).name} defines no {code.name}. {suggestion(code.name, known)}")
        if isinstance(build, nn.Module):
            raise InputError(f"{code.name} is a model that is built already. Name its class, or a function.")
        construction = Construction(build, code.name, self._spec)
        self._blame.usage = f"The model is built as {construction}."
        module = construction()
        if not isinstance(module, nn.Module) or not any(each.requires_grad for each in module.parameters()):
            raise InputError(
                f"{code.name} is not a torch.nn.Module with parameters to train. Name one that is."
            )
        return module

    def _stop_caching(self) -> None:
        """Such a layer would use its first batch's edges for every later one."""
        flags = {"torch_geometric": "cached", "dgl": "_cached"}
        caching = [
            (layer, flag)
            for layer, (library, flag) in itertools.product(self.module.modules(), flags.items())
            if is_from(layer, library) and getattr(layer, flag, None) is True
        ]
        for layer, flag in caching:
            setattr(layer, flag, False)
        if caching:
            self.notes.append("cached=True is turned off, since each batch is another graph.")

    def _lazy_tensors(self) -> list[Any]:
        return [each for each in (*self.module.parameters(), *self.module.buffers()) if is_lazy(each)]

    def _make_lazy_tensors(self) -> None:
        for training in (False, True):
            if self._lazy_tensors():
                self._probe(training)
        for unused in self._lazy_tensors():
            unused.materialize((0,))

    def _find_squash(self) -> None:
        with suppress(InputError):  # the trial explains it better
            self._squash = squash_of(self._probe(training=False))
        if self._squash:
            self.notes.append(
                f"The model ends in a {self._squash}, so its outputs are read as probabilities."
            )

    def _probe(self, training: bool) -> Tensor:
        """The last scores for a made-up batch, which leaves no trace in the buffers."""
        buffers = [
            (name, each, each.clone()) for name, each in self.module.named_buffers() if not is_lazy(each)
        ]
        modes = {each: each.training for each in self.module.modules()}
        self.module.train(training)
        try:
            with torch.enable_grad():
                scores = self.target_rows(made_up_batch(self._spec, self.call.expands_once))
                return self.decode(scores, scores.flip(0)) if self.decoder else scores
        finally:
            for each, mode in modes.items():
                each.training = mode
            for name, buffer, before in buffers:
                buffer.data = before.data
                owner, _, attribute = name.rpartition(".")
                setattr(self.module.get_submodule(owner), attribute, buffer)
