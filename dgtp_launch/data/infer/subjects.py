"""What a job predicts may be a column of edges or a table of examples, and not a column of nodes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.infer.choices import require_matches, within
from dgtp_launch.data.infer.edge_roles import assign_edge_roles
from dgtp_launch.data.infer.example_table import open_examples
from dgtp_launch.data.infer.time_fields import time_like
from dgtp_launch.data.ingest.inputs import EdgeInput, Inputs
from dgtp_launch.data.schema import LABEL_ROLES, EdgeTable, Schema
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


def with_declared_label(schema: Schema, options: DataOptions) -> DataOptions:
    """A schema that gives a column of edges the role label stands for --edge-label."""
    declared = [name for table in schema.edge_data for name in table.with_role(*LABEL_ROLES)]
    if declared and options.labels_nodes and not options.label:
        return options.model_copy(update={"edge_label": ",".join(dict.fromkeys(declared))})
    return options


def completed(
    inputs: Inputs, earlier: Mapping[tuple[str, ...], EdgeTable], options: DataOptions, account: Account
) -> Inputs:
    """With the roles of the edges' columns, and with whatever has the labels. The nodes' are complete."""
    inputs.labelled_edges = _labelled(inputs.edges, earlier, options)
    has_time = any(nodes.table.time_field for nodes in inputs.nodes)
    for each in inputs.edges:
        is_labelled = each is inputs.labelled_edges
        assign_edge_roles(each, earlier.get(each.table.etype), options, account, is_labelled, has_time)
    tables = [(each.table.ntype, each.columns.names) for each in inputs.nodes]
    tables += [(each.table.etype[1], each.columns.names) for each in inputs.edges]
    if options.time and options.follows_time and options.for_prediction is None:
        is_one_name = any(within(options.time, *each) for each in tables)
        require_matches("--time", [] if is_one_name else options.time.split(","), tables)
    if options.examples:
        inputs.examples = open_examples(inputs, options, account)
    if not any(each.time_field for each in (*inputs.schema.node_data, *inputs.schema.edge_data)):
        _warn_of_unused_time(inputs, options, account)
    return inputs


def _labelled(
    tables: Sequence[EdgeInput], earlier: Mapping[tuple[str, ...], EdgeTable], options: DataOptions
) -> EdgeInput | None:
    if options.for_prediction is not None:
        if not (options.trained_types and options.trained_types.listed == "edges"):
            return None
        known = {etype for etype, table in earlier.items() if table.with_role(*LABEL_ROLES)}
        found = [each for each in tables if each.table.etype in known or len(tables) == 1]
        if not found:
            raise InputError(
                "The graph has none of the edges whose label the model predicts. Add their table."
            )
        return found[0]
    if not (wish := options.edge_label):
        return None
    every = [(each.table.etype[1], each.columns.names) for each in tables]
    if not every:
        raise InputError("--edge-label needs a table of edges. For a column of keyed rows, use --label.")
    first = wish if any(within(wish, *each) for each in every) else wish.split(",")[0]
    require_matches("--edge-label", [first], every)
    found = [each for each, its in zip(tables, every, strict=True) if within(first, *its)]
    found = [each for each in found if each.table.with_role(*LABEL_ROLES)] or found
    if options.target and found[1:]:
        found = [
            each for each in found if options.target in (each.table.etype[1], ",".join(each.table.etype))
        ] or found
    if found[1:]:
        raise InputError(
            f"--edge-label {wish} is in several tables: "
            f"{names.listed([Path(e.columns.origin).name for e in found])}. Choose one, as in "
            f"{found[0].table.etype[1]}.{first}, or give them one file_name in a schema."
        )
    return found[0]


def _warn_of_unused_time(inputs: Inputs, options: DataOptions, account: Account) -> None:
    asked = inputs.edges if options.task == "link" else filter(None, [inputs.labelled_edges])
    for each in asked if options.for_prediction is None and not options.is_read_as_released else ():
        free = [n for n in each.table.columns if not any(names.matching(p, [n]) for p in options.ignore)]
        declared = (table.columns for table in inputs.declared.edge_data if table.etype == each.table.etype)
        free = [name for name in free if not any(name in columns for columns in declared)]
        if not each.table.split and (name := time_like(each.columns, free)):
            account.warnings.append(
                f"{Path(each.columns.origin).name}: {name} looks like the edges' time, and the split does "
                "not follow it. The model then learns from the future, which flatters its score. Add "
                f"--time {name}, or --ignore {name} if that is meant."
            )
