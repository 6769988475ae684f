"""Each table of nodes becomes a `NodeSet`: split, and with its labels and features encoded."""

from collections import Counter
from pathlib import Path

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.dataset import NodeSet, Targets
from dgtp_launch.data.encoders.choice import with_encoders
from dgtp_launch.data.encoders.features import encode_features
from dgtp_launch.data.encoders.labels import Labels
from dgtp_launch.data.encoders.lines import NO_FEATURES
from dgtp_launch.data.ingest.checks import Checker, require_training_nodes
from dgtp_launch.data.ingest.inputs import Inputs, NodeInput
from dgtp_launch.data.ingest.times import read_times
from dgtp_launch.data.schema import FEATURE_ROLES, LABEL_ROLES, SPLIT_ROLES
from dgtp_launch.data.splits.nodes import random_split, read_split_files, read_splits, split_line
from dgtp_launch.spec.data.dataset import DataOptions, Encoding, Split


def read_nodes(
    inputs: Inputs, options: DataOptions, account: Account, data_dir: Path | None = None
) -> tuple[list[NodeSet], Encoding]:
    """The inputs' tables then say which encoder each column got."""
    types, trained = inputs.schema.node_types, options.for_prediction
    several = len(types) > 1 or bool(trained and trained.by_type)
    counts = Counter(column for each in inputs.nodes for column in each.columns.names)
    sets, by_type = [], {}
    for each in inputs.nodes:
        table, name, own = each.table, each.table.ntype, Account()
        checker = Checker(each.columns.origin, each.ids)
        features, by_type[name] = encode_features(each.columns, table, checker, options, own, data_dir)
        each.table = with_encoders(table, by_type[name], options)
        is_target = name == inputs.target
        targets, members = _targets(each, checker, options, own) if is_target else (None, {})
        times = None
        if table.time_field:
            times = np.concatenate(
                [read_times(p, table.time_field) for p in each.columns.pieces([table.time_field])]
            )
            times = times if each.columns.order is None else times[each.columns.order]
        sets.append(NodeSet(name, each.ids, features, targets, members, times))
        used = table.with_role(
            *FEATURE_ROLES, *LABEL_ROLES * is_target, *SPLIT_ROLES * (is_target and not options.split)
        )
        unused = [column for column in each.columns.names if column in table.columns and column not in used]
        account.unused += [f"{name}.{column}" if counts[column] > 1 and name else column for column in unused]
        account.lines += [names.of_type(name, line) if several else line for line in own.lines]
        account.warnings += [
            *own.warnings,
            *(each.columns.file.warnings if isinstance(each.columns, Table) else ()),
        ]
    if (
        not inputs.nodes
        and len(types) == 1
        and not any(each.table.relation_field in each.columns.names for each in inputs.edges[:1])
    ):
        account.lines.append(NO_FEATURES)
    if several:
        return sets, Encoding(by_type={name: by_type.get(name, []) for name in types})
    return sets, Encoding(sources=next(iter(by_type.values()), []))


def _targets(
    nodes: NodeInput, checker: Checker, options: DataOptions, account: Account
) -> tuple[Targets, dict[Split, np.ndarray]]:
    table = nodes.table
    labels = Labels(nodes.columns, table, checker, options)
    roles = {name: table.columns[name].role for name in table.with_role(*SPLIT_ROLES)}
    if options.split or not (roles or table.split_files):
        members, origin = random_split(labels.labelled(), options.split)
    else:
        if roles:
            given, origin = read_splits(nodes.columns, roles, checker.nodes)
        else:
            given, origin = read_split_files(
                {s: Path(file) for s, file in table.split_files.items()}, nodes.index
            )
        members = checker.splits(given)
        require_training_nodes(len(members["train"]), checker.origin)
    targets, line = labels.encode(members)
    account.lines += [line, split_line(members, origin)]
    return targets, members
