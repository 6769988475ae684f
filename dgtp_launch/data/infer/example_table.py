"""The table of --examples is opened here. The name of its id column tells the node type."""

from collections.abc import Sequence

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.graph.targets import target_node_type
from dgtp_launch.data.infer.choices import ignored
from dgtp_launch.data.infer.roles import choose_label, choose_splits
from dgtp_launch.data.infer.time_fields import time_like, time_of
from dgtp_launch.data.ingest.inputs import ExampleInput, Inputs
from dgtp_launch.data.schema import Column, NodeTable, Role
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


def open_examples(inputs: Inputs, options: DataOptions, account: Account) -> ExampleInput:
    assert options.examples
    expected = Expected.with_header(inputs.declared.missing)
    table = Table(options.examples, expected)
    if not table.rows:
        raise InputError(f"{table.path} lists no examples. Add a header, and a row for each.")
    ntype, key = _subject(table, inputs, options)
    free = [name for name in table.names if name != key and name not in ignored(table.names, "", options)]
    time = time_of(NodeTable(), table, "", None, options)
    name = time["time_field"] if time["time_field"] in free else time_like(table, free)
    free = [each for each in free if each != name]
    roles: dict[str, Role] = {}
    if options.for_prediction is None:
        roles = choose_splits(table, free)
        free = [each for each in free if each not in roles]
        asking = options.model_copy(update={"examples": None, "features": []})
        labels = free if len(free) == 1 and not options.label else choose_label(table, free, asking)
        roles |= dict.fromkeys(labels, "label")
        account.unused += [f"{table.path.stem}.{each}" for each in free if each not in roles]
    account.warnings += table.file.warnings
    account.lines.append(f"Examples: {table.rows:,} from {table.path.name}, about the nodes in {key}.")
    schema = NodeTable(
        ntype=ntype,
        node_id_field=key,
        time_field=name,
        time_format=options.time_format,
        columns={each: Column.model_construct(role=role) for each, role in roles.items()},
    )
    return ExampleInput(schema, table)


def _subject(table: Table, inputs: Inputs, options: DataOptions) -> tuple[str, str]:
    """The examples' node type, and the column of its ids."""
    types, trained = inputs.schema.node_types, options.trained_types
    wish = (trained.node_types[trained.target_type].name if trained else options.target) or None
    chosen = [str(target_node_type(types, [], DataOptions(target=wish)))] if wish else types
    keys = {each: _key_names(each, inputs) for each in chosen}
    for usual in ((), names.ID_COLUMNS):
        found = {
            t: name for t in chosen if (name := names.find([*map(names.plain, keys[t]), *usual], table.names))
        }
        if len(found) == 1:
            return next(iter(found.items()))
        if found:
            raise InputError(
                f"The examples in {table.path} could be about {' or '.join(found)}. Choose with --target."
            )
    raise InputError(
        f"{table.path} has no column that is named as a table's key. It has: "
        f"{names.listed(table.names, 12)}. Name the column of ids one of: "
        f"{names.listed([own[0] for own in keys.values()], 20)}."
    )


def _key_names(ntype: str, inputs: Inputs) -> Sequence[str]:
    listed = [each.table.node_id_field for each in inputs.nodes if each.table.ntype == ntype]
    ends = [
        column
        for each in inputs.edges
        for column, its in zip(
            (each.table.src_id_field, each.table.dst_id_field), each.table.etype[::2], strict=True
        )
        if its == ntype and not listed and names.plain(column) not in names.LIKELY_LABELS
    ]
    return [*listed, f"{ntype}_id", f"{ntype}id", f"{ntype.removesuffix('s')}_id", ntype, *ends]
