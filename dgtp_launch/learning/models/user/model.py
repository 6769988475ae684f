"""A user's own model behind the interface that the built-in ones have."""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from dgtp_launch.learning.models.base import RELATION_VECTORS, Block, Inputs, Model
from dgtp_launch.learning.models.user import layerwise
from dgtp_launch.learning.models.user.attempts import first_that_runs
from dgtp_launch.learning.models.user.blame import Blame
from dgtp_launch.learning.models.user.calls.base import LAYER_HOOK, is_from
from dgtp_launch.learning.models.user.calls.choice import Way, make_call, plain_way
from dgtp_launch.learning.models.user.calls.to_hetero import follow_mode
from dgtp_launch.learning.models.user.calls.view import TypedBatch, View, node_counts
from dgtp_launch.learning.models.user.constructor import Construction, constructions
from dgtp_launch.learning.models.user.decoder import find_decoder
from dgtp_launch.learning.models.user.importer import find_builder, import_libraries, removing_generated_files
from dgtp_launch.learning.models.user.made_up import made_up_batch
from dgtp_launch.learning.models.user.notes import graph_in_words, notes_on_adaptation, notes_on_types
from dgtp_launch.learning.models.user.scores import (
    MAY_SQUASH,
    Squash,
    first_tensor,
    items_of,
    of_targets,
    of_typed_targets,
    squash_of,
    unsquashed,
    with_all_columns,
)
from dgtp_launch.learning.models.user.tables import rows_in_batch_order
from dgtp_launch.learning.state import seed_generators
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import Adaptation, ModelSpec


class UserModel(Model):
    def __init__(
        self, spec: ModelSpec, adaptation: Adaptation, builder: Callable[..., Any] | None = None
    ) -> None:
        """`builder` is the user's class or function, if their file is imported already."""
        code = spec.code
        assert code
        self.adaptation = adaptation
        self._spec, self._name, self._blame = spec, code.name, Blame(code, spec.nodes)
        self._blame.graph = graph_in_words(View(spec))
        self._squash: Squash | None = None
        import_libraries(code)
        seed_generators(spec.seed)
        with self.blamed(), removing_generated_files():
            candidates = constructions(builder or find_builder(code), code.name, spec, adaptation)
            if spec.by_type:
                first_that_runs(
                    candidates,
                    spec,
                    adaptation,
                    self._construct,
                    self._adopt,
                    lambda: self._probe(training=False),
                )
            else:
                self._adopt(candidates[0], plain_way(spec, adaptation), self._construct(candidates[0]))
        self._make_lazy_tensors()
        if (spec.task == "classify" or self.decoder) and MAY_SQUASH.search(code.identity):
            self._find_squash()
        if not self.decoder and self.add_relation_vectors(spec):
            self.notes.append(
                f"Links are scored by DistMult, whose vectors the model gets as {RELATION_VECTORS}."
            )

    def blamed(self) -> AbstractContextManager[None]:
        return self._blame()

    def outputs(self, inputs: Inputs) -> Tensor:
        return self._finished(self.target_rows(inputs))

    def target_rows(self, inputs: Inputs) -> Tensor:
        """As the model made them."""
        items = self.returned_items(inputs)
        # A model may return the tuple in only one of its modes.
        return self.rows_of(items[min(self.adaptation.scores_place, len(items) - 1)], inputs)

    def returned_items(self, inputs: Inputs) -> list[Any]:
        with self.blamed(), rows_in_batch_order(self.call, self.adaptation.tables, inputs):
            return items_of(self.call(inputs))

    def rows_of(self, item: Any, inputs: Inputs) -> Tensor:
        """The targets' rows in one of the returned items."""
        returned = [item]
        view, expands_once = self.call.view, self.call.expands_once
        if self.call.is_typed:
            return of_typed_targets(returned, TypedBatch(inputs, view), view, expands_once, self._name)
        # On one graph, a model may return the rows of any number of hops.
        counts = node_counts(inputs)[0 if expands_once else -1 :]
        return of_targets(first_tensor(returned, self._name), counts, self._name, self._spec)

    def made_up_scores(self, outputs: Tensor) -> Tensor:
        """What the loss would take."""
        return self.decode(outputs, outputs.flip(0)) if self.decoder else outputs

    def decode_all(self, sources: Tensor, destinations: Tensor, relation: int | None = None) -> Tensor:
        if not self.decoder:
            return super().decode_all(sources, destinations, relation)
        relations = torch.full((len(destinations),), relation or 0, device=destinations.device)
        return torch.stack(
            [self.decode(each.repeat(len(destinations), 1), destinations, relations) for each in sources]
        )

    def decode(self, sources: Tensor, destinations: Tensor, relations: Tensor | None = None) -> Tensor:
        if not self.decoder:
            return super().decode(sources, destinations, relations)
        if relations is None:
            relations = torch.full(
                (len(sources),), self._spec.types.target_relations[0], device=sources.device
            )
        if self.written.training != self.module.training:  # to_hetero's copy has no decode
            self.written.train(self.module.training)
        with self.blamed():
            scores = first_tensor(
                self.decoder(sources, destinations, relations.long()), f"{self._name}.decode"
            )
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
            if block.edge_data is not None:
                alone = alone._replace(edge_data=rows.new_ones(1, block.edge_data.shape[1]))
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

    def _construct(self, construction: Construction) -> nn.Module:
        self._blame.usage = f"The model is built as {construction}."
        if self._spec.by_type:  # so that no earlier attempt leaves a trace
            seed_generators(self._spec.seed)
        with self.blamed():
            module = construction()
        if not isinstance(module, nn.Module) or not any(each.requires_grad for each in module.parameters()):
            raise InputError(
                f"{self._name} is not a torch.nn.Module with parameters to train. Name one that is."
            )
        return module

    def _adopt(self, construction: Construction, way: Way, written: nn.Module) -> None:
        with self.blamed():
            self.call = make_call(written, way)
            self.decoder = find_decoder(written, way.view.names) if self._spec.task == "link" else None
        self.module, self.written = self.call.module, written
        self._blame.usage = (
            f"The model is built as {construction} and called as model({self.call.arguments}). "
            + self.call.explanation
        ).strip()
        self.notes = [self._blame.usage, *notes_on_types(written, way), *notes_on_adaptation(self.adaptation)]
        if sum(map(follow_mode, written.modules())):
            self.notes.append("Dropout that tracing had fixed as on is turned off in evaluation.")
        if hasattr(written, LAYER_HOOK) and self._spec.by_type:
            self.notes.append(f"{LAYER_HOOK} is not used on a heterogeneous graph.")
        elif hasattr(written, LAYER_HOOK) and not self.call.has_hook:
            self.notes.append(f"{LAYER_HOOK} is not used, since its first parameter is not called depth.")
        self._stop_caching()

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
                return self.made_up_scores(scores)
        finally:
            for each, mode in modes.items():
                each.training = mode
            for name, buffer, before in buffers:
                buffer.data = before.data
                owner, _, attribute = name.rpartition(".")
                setattr(self.module.get_submodule(owner), attribute, buffer)
