"""A named set is read or generated as it was published, and then takes what the job's flags ask."""

from dataclasses import replace

import numpy as np

from dgtp_launch.data import room
from dgtp_launch.data.account import Account
from dgtp_launch.data.dataset import Dataset, NodeSet
from dgtp_launch.data.graph.targets import target_node_type
from dgtp_launch.data.locate import Source
from dgtp_launch.data.named.catalogue import IN_PIECES, SHAPES
from dgtp_launch.data.named.public import origin_of
from dgtp_launch.data.named.public_readers import read_public
from dgtp_launch.data.named.synthetic import generate, generate_demo
from dgtp_launch.data.named.synthetic_mag import generate_mag
from dgtp_launch.data.splits.nodes import random_split, split_line
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

GENERATED = ("demo", "synthetic")


def read_named(source: Source, options: DataOptions, parts: int, account: Account) -> Dataset:
    if source.kind == "synthetic":
        dataset = _generated(source, parts)
    else:
        dataset = generate_demo() if source.kind == "demo" else read_public(source)
    types, labelled = (
        [each.name for each in dataset.nodes],
        [each.name for each in dataset.nodes if each.targets],
    )
    account.lines.append(origin_of(source))
    if len(types) == 1:
        account.lines.append(f"Features: {dataset.nodes[0].feature_width:,} per node.")
        if options.target is not None and options.for_prediction is None:
            raise InputError(
                f"--target chooses a node type or a relation, and {source.name} has only one. Leave it out."
            )
        options = options.model_copy(update={"target": None})
    if (target := target_node_type(types, labelled, options)) not in (None, *labelled):
        raise InputError(
            f"In {source.name} only the type {labelled[0]} has labels. Leave out --target {target}."
        )

    def as_wanted(each: NodeSet) -> NodeSet:
        if each.name != target or each.targets is None:
            return replace(each, targets=None, splits={})
        members, whose = each.splits, "the data set's own"
        if options.split:
            members, whose = random_split(np.sort(np.concatenate([*members.values()])), options.split)
        account.lines += [f"Label: {each.targets.classes:,} classes.", split_line(members, whose)]
        return replace(each, splits=members)

    is_own_split = options.task == "link" and not options.split
    edges = [each if is_own_split else replace(each, links={}, rivals={}) for each in dataset.edges]
    return Dataset([as_wanted(each) for each in dataset.nodes], edges)


def _generated(source: Source, parts: int) -> Dataset:
    shape = SHAPES[source.shape].scaled(source.scale)
    if source.shape == IN_PIECES:
        # numba is slow to import.
        from dgtp_launch.data.named.synthetic_papers import BYTES_PER_NODE, generate_papers

        room.require_memory(BYTES_PER_NODE * shape.nodes, f"Generating {source.name}")
        return generate_papers(replace(shape, feature_width=source.feature_width), source.feature_dtype)
    room.require_memory_for(shape, parts, source.name)
    return generate_mag(source.scale) if source.shape == "mag" else generate(source.shape, source.scale)
