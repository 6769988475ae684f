"""A graph's relations are the user's own, each with its reverse found or added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.dataset import EdgeSet, Triple, spelt
from dgtp_launch.data.graph.targets import named_relation
from dgtp_launch.data.hashes import mix
from dgtp_launch.data.sorting import ascending, contains, distinct_codes
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import EdgeField, GraphTypes
from dgtp_launch.spec.errors import InputError

_SOURCE_BITS = 32


def _codes(pairs: np.ndarray) -> np.ndarray:
    return pairs[:, 1].astype(np.int64) << _SOURCE_BITS | pairs[:, 0].astype(np.int64)


@dataclass
class RelationPlan:
    """It says which of the user's edges a relation gets."""

    triple: Triple
    edges: EdgeSet
    data: dict[EdgeField, np.ndarray]
    ways: tuple[bool, ...] = (False,)
    """False takes the edges as they are listed, and True turned round."""
    reverse: int | None = None
    is_added: bool = False

    @cached_property
    def _totals(self) -> tuple[int, int, int]:
        """How many different edges are listed, and the sum of their hashes, as listed and turned round."""
        pairs, count, listed, turned = self.edges.pairs, 0, 0, 0
        for (codes,) in distinct_codes((_codes(pairs[rows]),) for rows in scratch.passing(pairs)):
            count += len(codes)
            listed += int(mix(codes).sum())
            turned += int(mix(codes << _SOURCE_BITS | codes >> _SOURCE_BITS).sum())
        return count, listed % 2**64, turned % 2**64

    @property
    def count(self) -> int:
        return self._totals[0]

    @property
    def repeats(self) -> int:
        return 0 if self.is_added or self.edges.is_final else len(self.edges.pairs) - self.count

    def mirrors(self, other: "RelationPlan") -> bool:
        if self.is_added or other.is_added or len(self.ways) == 2:
            return self.edges is other.edges
        return self.triple[::2] == other.triple[::-2] and self._totals[:2] == other._totals[::2]

    def link_codes(self, *splits: str, turned: bool = False) -> np.ndarray:
        """Those of the data set's own links in these splits, ascending."""
        given = (pairs for split, pairs in self.edges.links.items() if split in splits)
        return ascending(
            _codes(each[rows, :: -1 if turned else 1]) for each in given for rows in scratch.passing(each)
        )

    @property
    def holds_out(self) -> bool:
        return any(len(pairs) for split, pairs in self.edges.links.items() if split != "train")


def only_relation(edges: EdgeSet, options: DataOptions) -> RelationPlan:
    """The one relation of a plain graph has no name, and holds both directions itself."""
    named_relation([edges.triple], options)
    trained = options.trained_types.relations[0].fields if options.trained_types else None
    ways = (False,) if options.directed else (False, True)
    if edges.links and "train" not in edges.links:
        held = RelationPlan(edges.triple, edges, {}).link_codes("valid", "test")
        train = scratch.selected(
            edges.pairs, lambda some: ~(contains(held, _codes(some)) | contains(held, _codes(some[:, ::-1])))
        )
        edges = replace(edges, links=edges.links | {"train": train})
    return RelationPlan(("", "", ""), edges, _wanted_data(edges, trained, "its edges"), ways)


def planned_relations(
    sets: Sequence[EdgeSet], options: DataOptions, are_events: bool = False
) -> tuple[list[RelationPlan], list[int]]:
    """The user's relations in their order and then the added ones, and which are the targets."""
    plans = [RelationPlan(each.triple, each, each.data) for each in sets]
    named = named_relation([each.triple for each in sets], options)
    if are_events:  # An event's mirror image is another event.
        targets = _event_targets(sets, named, options)
    else:
        _pair_up(plans, named)
        targets = _default_targets(plans) if named is None else [named]
    if named is not None and plans[named].count == 0:
        raise InputError(f"--target {options.target} has no edges to learn from. Choose another relation.")
    taken = {plan.triple for plan in plans}
    for number, plan in enumerate(plans[:] if not options.directed else ()):
        if plan.reverse is None:
            destination, name, source = plan.triple
            triple, attempt = (source, f"rev_{name}", destination), 1
            while triple in taken:
                attempt += 1
                triple = source, f"rev_{name}_{attempt}", destination
            taken.add(triple)
            plan.reverse = len(plans)
            plans.append(RelationPlan(triple, plan.edges, plan.data, (True,), number, is_added=True))
    return plans, targets


def _event_targets(sets: Sequence[EdgeSet], named: int | None, options: DataOptions) -> list[int]:
    if options.task != "link":
        return [number for number, each in enumerate(sets) if each.rows is not None] or [0]
    if named is not None and sets[named].times is None:
        raise InputError(f"--target {options.target} has no time, and other tables do. Give it a time_field.")
    return [n for n, each in enumerate(sets) if each.times is not None] if named is None else [named]


def named_as_reverses(first: Triple, second: Triple) -> bool:
    one, other = sorted((first[1], second[1]), key=len)
    spellings = f"rev_{one}", f"rev-{one}", f"{one}_rev", f"{one}-rev", f"reverse_{one}"
    return first[::2] == second[::-2] and other in spellings


def _pair_up(plans: list[RelationPlan], named: int | None) -> None:
    """Where several would fit, a name decides; then a relation is its own reverse; then the first one is."""
    by_size: dict[int, list[int]] = {}
    for number, plan in enumerate(plans):
        by_size.setdefault(plan.count, []).append(number)
    candidates = [
        (not named_as_reverses(plans[i].triple, plans[j].triple), i != j, named not in (i, j), i, j)
        for group in by_size.values()
        for i in group
        for j in group
        if i <= j
    ]
    for by_edges_alone, *_, i, j in sorted(candidates):
        first, second = plans[i], plans[j]
        if first.reverse is not None or second.reverse is not None:
            continue
        if (by_edges_alone and first.count == 0) or not first.mirrors(second):
            continue
        both_are_targets = named is None or i == j == named
        if not (both_are_targets and _split_apart(first, second)):
            first.reverse, second.reverse = j, i


def _split_apart(first: RelationPlan, second: RelationPlan) -> bool:
    """Whether a published split tells a link from its mirror image. Then neither stands for the other."""
    if not (first.holds_out and second.holds_out):
        return False
    if first is second:
        mirrored = first.link_codes("valid", "test", turned=True)
        train = first.edges.links.get("train", np.empty((0, 2), np.int32))
        chunks = (train[rows] for rows in scratch.passing(train))
        return any((contains(mirrored, _codes(each)) & (each[:, 0] != each[:, 1])).any() for each in chunks)
    return not all(
        np.array_equal(first.link_codes(split), second.link_codes(split, turned=True))
        for split in ("valid", "test")
    )


def _default_targets(plans: list[RelationPlan]) -> list[int]:
    """Of two reverses, the one with a split of its own, or else the one that the other is named after."""

    def rank(number: int, other: int) -> tuple[bool, int, int]:
        plan = plans[number]
        by_name = len(plan.triple[1]) if named_as_reverses(plan.triple, plans[other].triple) else 0
        return not plan.holds_out, by_name, number

    return [
        number
        for number, plan in enumerate(plans)
        if plan.count and (plan.reverse is None or rank(number, plan.reverse) <= rank(plan.reverse, number))
    ]


def relations_as_trained(
    sets: Sequence[EdgeSet], trained: GraphTypes, options: DataOptions
) -> list[RelationPlan]:
    triples = [trained.triple(number) for number in range(len(trained.relations))]
    known = [triple for triple, each in zip(triples, trained.relations, strict=True) if not each.is_added]
    given = {triple: EdgeSet(*triple, np.empty((0, 2), np.int32)) for triple in known}
    for each in sets:
        if each.triple not in known and len(each.pairs):
            raise InputError(
                f"The model was not trained on the relation {spelt(each.triple)}. Leave its edges out, or "
                f"train again. It knows: {'; '.join(map(spelt, known))}."
            )
        given[each.triple] = each
    plans = []
    for number, (triple, relation) in enumerate(zip(triples, trained.relations, strict=True)):
        edges = given[
            triples[relation.reverse] if relation.is_added and relation.reverse is not None else triple
        ]
        data = _wanted_data(edges, relation.fields, spelt(edges.triple))
        # One that is its own reverse had none added, because its edges went both ways already.
        ways = (False, True) if relation.reverse == number and not options.directed else (relation.is_added,)
        plans.append(RelationPlan(triple, edges, data, ways, relation.reverse, relation.is_added))
    return plans


def _wanted_data(
    edges: EdgeSet, trained: Sequence[EdgeField] | None, what: str
) -> dict[EdgeField, np.ndarray]:
    """What the job takes of the edges' data: the `trained` fields in their order, if it has a model."""
    if trained is None:
        return edges.data
    given, wanted = {field.name: values for field, values in edges.data.items()}, {}
    for each in (field for field in trained if not field.is_made):
        values = given.get(each.name) if len(edges.pairs) else np.empty((0, each.width), np.float32)
        if (
            values is None
            or values.shape[1] != each.width
            or (each.is_integer and any((values[rows] % 1).any() for rows in scratch.passing(values)))
        ):
            kind = f"{each.width} {'whole' if each.is_integer else 'finite'} number{'s' * (each.width > 1)}"
            raise InputError(
                f"The model was trained with {each.name} on {what}, as {kind} for each edge, and this graph "
                "does not have that. Give its edges the same columns as in training."
            )
        wanted[each] = values
    return wanted
