"""A graph's relations: the user's without repeats, each with its reverse found or added."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dgtp_launch.data.typed.edge_data import EdgeData, wanted_data
from dgtp_launch.data.typed.sets import EdgeSet, Triple, spelt
from dgtp_launch.data.typed.targets import named_relation
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError

_SOURCE_BITS = 32


def _codes(pairs: np.ndarray) -> np.ndarray:
    """They sort by destination, and then by source."""
    return pairs[:, 1].astype(np.int64) << _SOURCE_BITS | pairs[:, 0].astype(np.int64)


@dataclass
class Block:
    """One relation's edges, each once, between rows of their node sets."""

    triple: Triple
    codes: np.ndarray
    data: EdgeData
    given: EdgeSet | None = None
    reverse: int | None = None
    is_added: bool = False
    repeats: int = field(default=0, kw_only=True)

    @classmethod
    def of(cls, triple: Triple, pairs: np.ndarray, data: EdgeData, given: EdgeSet | None = None) -> "Block":
        if data.fields:
            codes, firsts = np.unique(_codes(pairs), return_index=True)
            values = data.values[firsts]
        else:
            codes = np.sort(_codes(pairs))
            codes = codes[np.diff(codes, prepend=-1) != 0]
            values = np.empty((len(codes), 0), np.float32)
        return cls(triple, codes, EdgeData(data.fields, values), given, repeats=len(pairs) - len(codes))

    @property
    def pairs(self) -> np.ndarray:
        return np.stack([self.codes & ((1 << _SOURCE_BITS) - 1), self.codes >> _SOURCE_BITS], axis=1)

    @cached_property
    def turned(self) -> "Block":
        return Block.of(
            (self.triple[2], f"rev_{self.triple[1]}", self.triple[0]), self.pairs[:, ::-1], self.data
        )

    def mirrors(self, other: "Block") -> bool:
        fits = self.triple[::2] == other.triple[::-2] and len(self.codes) == len(other.codes)
        return fits and np.array_equal(self.turned.codes, other.codes)

    def links(self, *splits: str) -> np.ndarray:
        given = [pairs for split, pairs in self.given.links.items() if split in splits] if self.given else []
        return np.concatenate([np.empty((0, 2), np.int64), *given])


def blocks_of(sets: Sequence[EdgeSet], options: DataOptions) -> tuple[list[Block], list[int]]:
    """The user's relations in their order and then the added ones, and which are the targets."""
    blocks = [
        Block.of(each.triple, each.pairs, wanted_data(each.data, len(each.pairs), options, None, ""), each)
        for each in sets
    ]
    named = named_relation([each.triple for each in sets], options)
    _pair_up(blocks, named)
    targets = _default_targets(blocks) if named is None else [named]
    if named is not None and len(blocks[named].codes) == 0:
        raise InputError(f"--target {options.target} has no edges to learn from. Choose another relation.")
    taken = {block.triple for block in blocks}
    for number, block in enumerate(blocks[:] if not options.directed else ()):
        if block.reverse is None:
            added, block.reverse = block.turned, len(blocks)
            (source, name, destination), attempt = added.triple, 1
            while added.triple in taken:
                attempt += 1
                added.triple = source, f"{name}_{attempt}", destination
            taken.add(added.triple)
            added.reverse, added.is_added = number, True
            blocks.append(added)
    return blocks, targets


def named_as_reverses(first: Triple, second: Triple) -> bool:
    one, other = sorted((first[1], second[1]), key=len)
    spellings = f"rev_{one}", f"rev-{one}", f"{one}_rev", f"{one}-rev", f"reverse_{one}"
    return first[::2] == second[::-2] and other in spellings


def _pair_up(blocks: list[Block], named: int | None) -> None:
    """Where several would fit, a name decides; then a relation is its own reverse; then the first one is."""
    by_size: dict[int, list[int]] = {}
    for number, block in enumerate(blocks):
        by_size.setdefault(len(block.codes), []).append(number)
    candidates = [
        (not named_as_reverses(blocks[i].triple, blocks[j].triple), i != j, named not in (i, j), i, j)
        for group in by_size.values()
        for i in group
        for j in group
        if i <= j
    ]
    for by_edges_alone, *_, i, j in sorted(candidates):
        first, second = blocks[i], blocks[j]
        if first.reverse is not None or second.reverse is not None:
            continue
        if (by_edges_alone and len(first.codes) == 0) or not first.mirrors(second):
            continue
        both_are_targets = named is None or i == j == named
        if not (both_are_targets and _split_apart(first, second)):
            first.reverse, second.reverse = j, i


def _split_apart(first: Block, second: Block) -> bool:
    """Whether a published split tells a link from its mirror image. Then neither stands for the other."""
    if first is second:
        held = first.links("valid", "test")
        return bool(np.isin(_codes(held[held[:, 0] != held[:, 1], ::-1]), _codes(first.links("train"))).any())
    if not all(len(block.links("valid", "test")) for block in (first, second)):
        return False
    return any(
        len(np.setxor1d(_codes(first.links(split)), _codes(second.links(split)[:, ::-1])))
        for split in ("valid", "test")
    )


def _default_targets(blocks: list[Block]) -> list[int]:
    """Of two reverses, the one with a split of its own, or else the one that the other is named after."""

    def rank(number: int, other: int) -> tuple[bool, int, int]:
        block = blocks[number]
        by_name = len(block.triple[1]) if named_as_reverses(block.triple, blocks[other].triple) else 0
        return len(block.links("valid", "test")) == 0, by_name, number

    return [
        number
        for number, block in enumerate(blocks)
        if len(block.codes)
        and (block.reverse is None or rank(number, block.reverse) <= rank(block.reverse, number))
    ]


def blocks_as_trained(sets: Sequence[EdgeSet], trained: GraphTypes, options: DataOptions) -> list[Block]:
    triples = [trained.triple(number) for number in range(len(trained.relations))]
    known = [triple for triple, each in zip(triples, trained.relations, strict=True) if not each.is_added]
    given = {each.triple: each for each in sets}
    for triple, each in given.items():
        if triple not in known and len(each.pairs):
            raise InputError(
                f"The model was not trained on the relation {spelt(triple)}. Leave its edges out, or train "
                f"again. It knows: {'; '.join(map(spelt, known))}."
            )
    blocks: list[Block] = []
    for number, (triple, relation) in enumerate(zip(triples, trained.relations, strict=True)):
        origin = triples[relation.reverse] if relation.is_added and relation.reverse is not None else triple
        edges = given.get(origin) or EdgeSet(*origin, np.empty((0, 2), np.int64))
        data = wanted_data(edges.data, len(edges.pairs), options, relation.fields, spelt(origin))
        block = Block.of(triple, edges.pairs[:, ::-1] if relation.is_added else edges.pairs, data)
        repeats = 0 if relation.is_added else block.repeats
        if relation.reverse == number and not options.directed:
            # It had no added reverse because its edges went both ways already.
            both_ways = EdgeData(data.fields, np.concatenate([data.values] * 2))
            block = Block.of(triple, np.concatenate([edges.pairs, edges.pairs[:, ::-1]]), both_ways)
        block.reverse, block.is_added, block.repeats = relation.reverse, relation.is_added, repeats
        blocks.append(block)
    return blocks
