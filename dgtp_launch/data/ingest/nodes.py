"""Each table of nodes becomes a `NodeSet`: split, and with its labels and features encoded."""

from collections import Counter
from pathlib import Path

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.dataset import Features, NodeSet, Targets
from dgtp_launch.data.encoders.base import EmptyColumn
from dgtp_launch.data.encoders.choice import with_encoders
from dgtp_launch.data.encoders.features import encode_features
from dgtp_launch.data.encoders.labels import Labels
from dgtp_launch.data.encoders.lines import NO_FEATURES, NO_FEATURES_BUT_EDGES
from dgtp_launch.data.events.timing import Timing
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.ingest.inputs import Inputs, NodeInput
from dgtp_launch.data.schema import FEATURE_ROLES, LABEL_ROLES, SPLIT_ROLES, Column
from dgtp_launch.data.splits.nodes import given_split, random_split, split_line
from dgtp_launch.spec.data.dataset import DataOptions, Encoding, FeatureSource, Split


def read_nodes(
    inputs: Inputs, timing: Timing, options: DataOptions, account: Account, data_dir: Path | None = None
) -> tuple[list[NodeSet], Encoding]:
    """The inputs' tables then say which encoder each column got."""
    types, trained = inputs.schema.node_types, options.for_prediction
    several = len(types) > 1 or bool(trained and trained.by_type)
    counts = Counter(column for each in inputs.nodes for column in each.columns.names)
    has_no_rows = timing.clocks and options.task != "link" and not options.edge_data
    sets, by_type, featureless = [], {}, NO_FEATURES_BUT_EDGES if has_no_rows else NO_FEATURES
    for each in inputs.nodes:
        table, name, own = each.table, each.table.ntype, Account()
        checker = Checker(each.columns.origin, each.ids)
        times = timing.nodes.get(name)
        features, by_type[name] = _features(each, checker, timing.fitted_rows(times), options, own, data_dir)
        table = each.table
        if features is None:
            own.lines.append(featureless + table.evidence.get("no features", ""))
        each.table = with_encoders(table, by_type[name], options)
        is_target = name == inputs.target
        is_listed = not is_target or timing.clocks
        targets, members = (None, {}) if is_listed else _targets(each, checker, options, own)
        sets.append(NodeSet(name, each.ids, features, targets, members, times))
        used = table.with_role(
            *FEATURE_ROLES,
            *LABEL_ROLES * is_target,
            *SPLIT_ROLES * (is_target and not options.overrides_split),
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
        account.lines.append(featureless)
    if several:
        return sets, Encoding(by_type={name: by_type.get(name, []) for name in types})
    return sets, Encoding(sources=next(iter(by_type.values()), []))


def _features(
    nodes: NodeInput,
    checker: Checker,
    fitted_rows: np.ndarray | None,
    options: DataOptions,
    account: Account,
    data_dir: Path | None,
) -> tuple[Features | None, list[FeatureSource]]:
    """Under time, a column that was only filled after training has nothing to teach, and is left out."""
    while True:
        try:
            return encode_features(
                nodes.columns, nodes.table, checker, options, account, data_dir, fitted_rows
            )
        except EmptyColumn as empty:
            if fitted_rows is None:
                raise
            account.lines.append(f"Left out: {empty.name} is empty up to the end of training.")
            columns = nodes.table.columns | {empty.name: Column(role="ignore")}
            nodes.table = nodes.table.model_copy(update={"columns": columns})


def _targets(
    nodes: NodeInput, checker: Checker, options: DataOptions, account: Account
) -> tuple[Targets, dict[Split, np.ndarray]]:
    labels = Labels(nodes.columns, nodes.table, checker, options)
    index = nodes.index if nodes.table.split_files else None
    given = given_split(nodes.columns, nodes.table, checker, options, index)
    members, origin = given or random_split(labels.labelled(), options.split)
    targets, line = labels.encode(members)
    account.lines += [line, split_line(members, origin)]
    return targets, members
