"""One layer, with the results and the state dict of DGL's `HeteroGraphConv` (sum) of `SAGEConv` (mean).

As there, a relation adds its own term for the target, and its bias, even where it has no edge. A type that no
relation reaches has no output, and the next layer leaves out every relation that starts or ends at it.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block
from dgtp_launch.learning.models.products import linear
from dgtp_launch.learning.models.relational.means import segment_means
from dgtp_launch.learning.models.relational.segments import Segments
from dgtp_launch.learning.models.sums import sum_messages
from dgtp_launch.spec.data.types import GraphTypes


def module_names(types: GraphTypes) -> list[str]:
    """The relations' names if a `ModuleDict` can tell them apart and hold them, and else their triples."""
    names, holder = [each.name.replace(".", "_") for each in types.relations], nn.ModuleDict()
    if len(set(names)) == len(names) and all(name and not hasattr(holder, name) for name in names):
        return names
    names = [str(types.triple(number)).replace(".", "_") for number in range(len(names))]
    return [f"{name}_{number}" if name in names[:number] else name for number, name in enumerate(names)]


class Group(NamedTuple):
    """The edges that share a matrix."""

    source_type: int
    slot: int | None
    """The matrix's place in that type's stack. None for the targets' own rows."""


def _uniform(bound: float, *shape: int) -> Tensor:
    return torch.empty(shape).uniform_(-bound, bound)


class RelationalLayer(nn.Module):
    """The relations' tensors are stacked by node type, since a step has a cost for each parameter."""

    def __init__(self, types: GraphTypes, in_widths: list[int], out_width: int, given: set[int]) -> None:
        """`given` are the types that have an input."""
        super().__init__()
        self._relations, self._names = types.relations, module_names(types)
        self.in_widths, self.out_width = in_widths, out_width
        numbered, kinds = list(enumerate(types.relations)), range(len(in_widths))
        self._leaving = [[number for number, each in numbered if each.source == kind] for kind in kinds]
        self._arriving = [[number for number, each in numbered if each.destination == kind] for kind in kinds]
        self._used = {number for number, each in numbered if {each.source, each.destination} <= given}
        self.reached = {types.relations[number].destination for number in self._used}
        self.neighbours, self.own, self.biases = (nn.ParameterList() for _ in range(3))
        for width, leaving, arriving in zip(in_widths, self._leaving, self._arriving, strict=True):
            bound = math.sqrt(12 / (width + out_width))  # Glorot's, with the gain for a ReLU
            self.neighbours.append(_uniform(bound, len(leaving), out_width, width))
            self.own.append(_uniform(bound, len(arriving), out_width, width))
            self.biases.append(_uniform(1 / math.sqrt(width), len(arriving), out_width))
        for number, _, tensor in self._pieces():  # so that a sum varies as much as one relation's term would
            summed = self._used.intersection(self._arriving[types.relations[number].destination])
            tensor /= math.sqrt(max(1, len(summed)))
        self._number_groups()

    def _number_groups(self) -> None:
        """By the type of their sources. A target's own row is a group too, as if a loop led to it."""
        kinds = len(self.in_widths)
        self._groups: list[Group] = []
        self._type_starts, left_out = [0], len(self._used) + len(self.reached)
        self._relation_groups = np.full(len(self._relations), left_out, np.int32)
        self._own_groups = np.full(kinds, left_out, np.int32)
        for kind, leaving in enumerate(self._leaving):
            for slot, number in enumerate(leaving):
                if number in self._used:
                    self._relation_groups[number] = len(self._groups)
                    self._groups.append(Group(kind, slot))
            if kind in self.reached:
                self._own_groups[kind] = len(self._groups)
                self._groups.append(Group(kind, None))
            self._type_starts.append(len(self._groups))

    def forward(
        self, block: Block, tables: list[Tensor], types: np.ndarray, places: np.ndarray | None, scale: float
    ) -> Tensor:
        """`tables` are one for each type, with the sources at `places`; or else one for all, in order."""
        sources, targets, groups = self._edges(block)
        loops = np.arange(len(block.indptr) - 1, dtype=np.int32)
        sources = np.concatenate([sources, loops])
        segments = Segments.of(
            sources if places is None else places.take(sources),
            np.concatenate([targets, loops]),
            np.concatenate([groups, self._own_groups.take(types[: len(loops)])]),
            len(self._groups),
            None if block.folded is None else np.pad(block.folded.cpu().numpy(), (0, len(loops))),
        )
        made = tables[0].new_zeros(len(loops), self.out_width)
        segment_targets = torch.from_numpy(segments.targets).to(made.device)
        neighbours = [stack.unbind() for stack in self.neighbours]  # or each use would fill a whole gradient
        table_starts = [0, len(self._groups)] if places is None else self._type_starts
        for rows, (first, last) in zip(tables, itertools.pairwise(table_starts), strict=True):
            starts = segments.group_starts[first : last + 1]
            if starts[0] == starts[-1]:
                continue
            sizes = np.diff(starts).tolist()
            shares = (scale / segments.drawn[starts[0] : starts[-1]]).astype(np.float32)
            means = segment_means(rows, *segments.edges(starts[0], starts[-1]), shares).split(sizes)
            owners = segment_targets[starts[0] : starts[-1]].split(sizes)
            for (kind, slot), mean, own in zip(self._groups[first:last], means, owners, strict=True):
                if len(mean):
                    term = (
                        self._own_term(mean, kind) if slot is None else linear(mean, neighbours[kind][slot])
                    )
                    made.index_add_(0, own, term)
        return made

    def combine(self, block: Block, rows: Tensor, messages: Tensor, kind: int) -> Tensor:
        """A relation at a time, so that nothing is larger than `rows`. A message is a row, padded."""
        made, segments = self._own_term(rows, kind), Segments.of(*self._edges(block), len(self._groups))
        for group, (start, stop) in zip(self._groups, itertools.pairwise(segments.group_starts), strict=True):
            if start < stop:
                indptr, sources = map(torch.from_numpy, segments.edges(start, stop))
                weight = self.neighbours[group.source_type][group.slot]
                sums = sum_messages(Block(indptr, sources), messages)[:, : weight.shape[1]]
                term = linear(sums / indptr.diff()[:, None], weight)
                made.index_add_(0, torch.from_numpy(segments.targets[start:stop]), term)
        return made

    def _own_term(self, rows: Tensor, kind: int) -> Tensor:
        """All the relations' at once."""
        used = [number in self._used for number in self._arriving[kind]]
        stacks = (self.own[kind], self.biases[kind])
        return linear(rows, *((stack if all(used) else stack[used]).sum(0) for stack in stacks))

    def _edges(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's source, target and group."""
        sources, degrees = block.indices.cpu().numpy(), np.diff(block.indptr.cpu().numpy())
        relations = np.zeros_like(sources) if block.relations is None else block.relations.cpu().numpy()
        targets = np.arange(len(degrees), dtype=np.int32).repeat(degrees)
        return sources, targets, self._relation_groups.take(relations)

    def _pieces(self) -> Iterator[tuple[int, str, Tensor]]:
        """Each relation's tensors under DGL's names, as views of the stacks."""
        for number, (each, name) in enumerate(zip(self._relations, self._names, strict=True)):
            leaving, arriving = self._leaving[each.source], self._arriving[each.destination]
            for key, stack, among in (
                ("fc_neigh.weight", self.neighbours[each.source], leaving),
                ("fc_self.weight", self.own[each.destination], arriving),
                ("fc_self.bias", self.biases[each.destination], arriving),
            ):
                yield number, f"mods.{name}.{key}", stack.detach()[among.index(number)]

    def state_dict(self, *, destination: Any = None, prefix: str = "", keep_vars: bool = False) -> Any:
        state = {} if destination is None else destination
        state.update({prefix + key: tensor for _, key, tensor in self._pieces()})
        return state

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """torch then loads the stacks from `state`, which is its own copy, and finds any key left over."""
        missing_keys = rest[2]
        for _, key, tensor in self._pieces():
            if prefix + key in state:
                tensor.copy_(state.pop(prefix + key).view_as(tensor))
            else:
                missing_keys.append(prefix + key)
        state.update({prefix + name: stack.detach() for name, stack in self.named_parameters()})
        super()._load_from_state_dict(state, prefix, *rest)
