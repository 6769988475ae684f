"""The schema of a graph in tables is completed here, table by table."""

from pathlib import Path

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer.choices import one_column, require_matches, within
from dgtp_launch.data.infer.edge_table import EdgeList
from dgtp_launch.data.infer.keys import with_proposed_keys
from dgtp_launch.data.infer.layout import Layout, split_edge_files
from dgtp_launch.data.infer.node_roles import assign_roles
from dgtp_launch.data.infer.node_table import column_with, open_nodes, with_ids
from dgtp_launch.data.infer.subjects import completed, with_declared_label
from dgtp_launch.data.ingest.inputs import EdgeInput, Inputs, NodeInput
from dgtp_launch.data.schema import ROW_NUMBERS, SPLIT_ROLES, EdgeTable, NodeTable, Schema, as_trained
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

_ROWS_GLANCED = 200
_CHOSEN = ("as --id says", "as declared", "as in training")


def infer_tables(layout: Layout, options: DataOptions, account: Account) -> Inputs:
    layout = with_proposed_keys(layout, options, account) if layout.lacks_keys else layout
    schema, earlier_nodes, earlier_edges = as_trained(layout.schema, options)
    options = with_declared_label(schema, options)
    declared, types = list(schema.node_data), schema.node_types
    if not declared and options.feature_files and len(types) == 1 and not options.labels_nodes:
        declared = [
            NodeTable(ntype=types[0], file_name=options.feature_files[0], feature_files=options.feature_files)
        ]
    if not declared and options.labels_nodes:
        how = "Add --nodes, a table" if options.edges else "Add a table of nodes"
        if layout.other_files:
            how = f"With --edges, name one of {names.listed(layout.other_files)} as --nodes, a table"
        raise InputError(
            f"Without nodes there are no labels. {how} with each node's id and label, or add --edge-label "
            "or --task link."
        )
    nodes = {
        each.ntype: open_nodes(each, schema, earlier_nodes.get(each.ntype), options) for each in declared
    }
    lists: list[EdgeList] = []
    for table in schema.edge_data:
        like = lists[0] if lists and table.split and table.etype == schema.edge_data[0].etype else None
        lists.append(_open_edges(table, schema, nodes, earlier_edges.get(table.etype), like, options))
    edges = [each.as_input() for each in lists]
    _check_flags(list(nodes.values()), edges, options)
    for name, each in nodes.items():
        if (why := each.table.evidence.get("node_id_field")) and why not in (*_CHOSEN, "by its name"):
            column = each.table.node_id_field
            where = "the row numbers, from 0" if column == ROW_NUMBERS else f"{column or 'column 1'} ({why})"
            account.lines.append(f"Node ids{f' of {name}' if len(types) > 1 else ''}: {where}.")
    target = assign_roles(list(nodes.values()), types, earlier_nodes, options, account)
    read_too = {Path(file).name for each in nodes.values() for file in each.table.feature_files}
    if target is not None and not (own := nodes[target].table).with_role(*SPLIT_ROLES):
        if layout.split_files and not own.declares("split_files"):
            files = {split: str(file) for split, file in layout.split_files.items()}
            own = nodes[target].table = own.model_copy(update={"split_files": files})
        read_too |= {Path(file).name for file in own.split_files.values() if not options.overrides_split}
    inputs = completed(Inputs(schema, list(nodes.values()), edges, target), earlier_edges, options, account)
    for opened in lists:
        account.add(opened.account)
    account.lines += _siblings(options)
    account.unused += [name for name in layout.other_files if name not in read_too]
    return inputs


def _open_edges(
    table: EdgeTable,
    schema: Schema,
    nodes: dict[str, NodeInput],
    earlier: EdgeTable | None,
    like: EdgeList | None,
    options: DataOptions,
) -> EdgeList:
    """Where the edges name their nodes by another column than was guessed, that becomes the id in `nodes`."""

    def opened() -> EdgeList:
        ends = [nodes.get(name) for name in table.etype[::2]]
        return EdgeList(
            *(table, schema, [each.index if each else None for each in ends], options),
            id_columns=[each.table.node_id_field if each else "" for each in ends],
            earlier=earlier,
            like=like,
            wants_relations=bool(
                options.target or table.split or (options.trained_types and options.trained_types.has_names)
            ),
        )

    edges = opened()
    for name in dict.fromkeys(
        name for name in table.etype[::2] if name in nodes and not edges.table.file.is_matrix
    ):
        own, ends = (
            nodes[name],
            [end for end, of in zip(edges.ends, table.etype[::2], strict=True) if of == name],
        )
        if (
            not isinstance(own.columns, Table)
            or own.table.evidence["node_id_field"] in _CHOSEN
            or own.is_joined
        ):
            continue
        ids = [
            cell.removesuffix(".0") for cells in edges.table.sample(ends, _ROWS_GLANCED) for cell in cells[1:]
        ]
        if (
            2 * own.index.known(ids).sum() < len(ids)
            and (column := column_with(own.columns, ids)) is not None
        ):
            nodes[name] = with_ids(
                own, column, f"the edges name its values, and not those of {own.table.node_id_field}"
            )
            edges = opened()
        nodes[name].is_joined = True
    return edges


def _check_flags(nodes: list[NodeInput], edges: list[EdgeInput], options: DataOptions) -> None:
    """A misspelt name must not pass for another table's column. A newer graph may lack ignored ones."""
    of_nodes = [(each.table.ntype, each.columns.names) for each in nodes]
    of_edges = [(each.table.etype[1], each.columns.names) for each in edges]
    has_relations = any(each.table.relation_field in each.columns.names for each in edges)
    if options.for_prediction is None:
        of_examples = [("", Table(options.examples).names)] if options.examples and options.ignore else []
        require_matches("--ignore", options.ignore, of_nodes + of_edges + of_examples)
    if (options.relation or "none").strip().lower() != "none" and not has_relations:
        raise InputError(f"--relation {options.relation} is in no table of edges. Leave it out.")
    for flag, tables in (("id", of_nodes), ("source", of_edges), ("destination", of_edges)):
        wish = getattr(options, flag) or ""
        for choices in ([wish], wish.split(",") if flag == "id" else [wish]):
            if not wish or all(
                any(one_column(within(c, *t) or c, t[1]) is not None for t in tables) for c in choices
            ):
                break
        else:
            require_matches(f"--{flag}", choices, tables)
            raise InputError(f"--{flag} {wish} matches several columns. Name one.")


def _siblings(options: DataOptions) -> list[str]:
    """For --edges train.txt."""
    if options.edges is None or options.task != "link":
        return []
    path = options.edges.expanduser()
    try:
        files = list(split_edge_files(path.parent).values())
    except (InputError, OSError):
        return []
    others = names.listed([file.name for file in files if file != path])
    if path not in files or len(files) == 1:
        return []
    return [f"Beside {path.name}, and not read: {others}. For that split, give the folder as --dataset."]
