"""A file that holds a whole graph has its edges numbered already, so only its arrays need roles."""

from pathlib import Path
from typing import Any

from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.arrays import Arrays
from dgtp_launch.data.dataset import EdgeSet
from dgtp_launch.data.infer.choices import declared_column, one_column, require_matches, within
from dgtp_launch.data.infer.node_roles import assign_roles
from dgtp_launch.data.infer.subjects import completed
from dgtp_launch.data.ingest.inputs import EdgeInput, Inputs, NodeInput
from dgtp_launch.data.schema import ROW_NUMBERS, EdgeTable, NodeTable, Schema, as_trained
from dgtp_launch.data.sources.base import Bundle
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


def with_id_field(table: NodeTable, arrays: Arrays, options: DataOptions) -> NodeTable:
    """The array that holds the user's own ids, if there is one."""
    name = arrays.id_name()
    if table.declares("node_id_field"):
        name = None if table.node_id_field == ROW_NUMBERS else declared_column(table, "node_id_field", arrays)
    for wish in options.id.split(",") if options.id else ():
        name = one_column(within(wish, table.ntype, arrays.names) or "", arrays.names) or name
    return table.model_copy(update={"node_id_field": name or ROW_NUMBERS})


def check_flags(owners: list[tuple[str, list[str]]], options: DataOptions) -> None:
    require_matches("--ignore", options.ignore if options.for_prediction is None else [], owners)
    require_matches("--id", options.id.split(",") if options.id else [], owners)
    if options.missing is not None:
        raise InputError(
            "--missing is for tables, and this graph is in arrays, where NaN means none. Leave it out."
        )


def infer_bundle(
    bundle: Bundle, path: Path, declared: Schema, options: DataOptions, account: Account
) -> Inputs:
    owners = [(name, list(data)) for name, (_, data) in bundle.nodes.items()]
    check_flags(owners + [(triple[1], list(data)) for triple, (_, data) in bundle.edges.items()], options)
    if options.source or options.destination:
        raise InputError(
            f"--source and --destination choose among columns, and {path} says which its ends are. Leave "
            "them out."
        )
    listed: list[Any] = [(each, each.ntype, bundle.nodes) for each in declared.node_data]
    for table, key, known in [*listed, *((each, each.etype, bundle.edges) for each in declared.edge_data)]:
        if key not in known and len(known) > 1:
            raise table.error(f"{path} has no {key!r}. It has: {', '.join(map(repr, known))}.")
    account.lines += bundle.lines
    account.unused += bundle.unused
    nodes, edges = [], []
    for name, (ids, data) in bundle.nodes.items():
        # DGL keeps a type's arrays when its last node is removed.
        arrays = Arrays.of(
            f"{path}, node type {name}" if len(bundle.nodes) > 1 else path, data if len(ids) else {}
        )
        own = next((t for t in declared.node_data if t.ntype == name or len(bundle.nodes) == 1), NodeTable())
        own = with_id_field(own.model_copy(update={"ntype": name}), arrays, options)
        nodes.append(
            NodeInput(
                own,
                arrays,
                ids if own.node_id_field == ROW_NUMBERS else arrays.ids(own.node_id_field, len(ids)),
            )
        )
    target = assign_roles(nodes, list(bundle.nodes), as_trained(declared, options)[1], options, account)
    for triple, (pairs, data) in bundle.edges.items():
        fitting = {name: values for name, values in data.items() if values.shape[:1] == (len(pairs),)}
        account.unused += [name for name in data if name not in fitting]
        relation = next(
            (t for t in declared.edge_data if t.etype == triple or len(bundle.edges) == 1), EdgeTable()
        )
        arrays = Arrays.of(f"{path}, relation {triple[1]}" if len(bundle.edges) > 1 else path, fitting)
        given = EdgeSet(*triple, pairs, is_final=bundle.is_final)
        edges.append(EdgeInput(relation.model_copy(update={"etype": triple}), arrays, path.name, given))
    return completed(Inputs(declared, nodes, edges, target), {}, options, account)
