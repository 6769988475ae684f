"""A graph from tables of nodes and of edges."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.arrays import no_arrays
from dgtp_launch.data.readers.meaning.choices import require_matches
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.join import joined
from dgtp_launch.data.readers.meaning.node_types import GivenNodes, node_sets
from dgtp_launch.data.readers.meaning.nodes import NO_FEATURES
from dgtp_launch.data.readers.meaning.roles import needs_labels
from dgtp_launch.data.readers.tables.edge_tables import EdgeTables
from dgtp_launch.data.readers.tables.ids import NodeIndex
from dgtp_launch.data.readers.tables.layout import Layout, layout_of, split_edge_files
from dgtp_launch.data.readers.tables.node_table import read_node_table, read_split_files
from dgtp_launch.data.readers.tables.table import Table
from dgtp_launch.data.typed.sets import NodeSet
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


def read(path: Path, options: DataOptions) -> Graph:
    layout, account = layout_of(path, options), Account()
    given = _given_nodes(layout, options, account)
    # The edges come last: they take longest, and most mistakes are among the nodes.
    sets, encoding = node_sets(given, layout.node_types, options, account)
    indexes = {each.name: NodeIndex(each.ids, _home(given[each.name])) for each in sets}
    tables = EdgeTables(layout, indexes, {name: each.taken for name, each in given.items()}, options)
    if options.for_prediction is None:
        columns = [(name, each.fields.names) for name, each in given.items()]
        require_matches("--ignore", options.ignore, columns + tables.columns())
    for each in given.values():
        if isinstance(each.fields, Table):
            each.fields.release()
    read_too = {Path(file).name for file in options.feature_files} | account.files
    account.unused += [name for name in layout.other_files if name not in read_too]
    ids, edges = tables.read(account)
    sets += [NodeSet(name, own) for name, own in ids.items()]
    if not given and len(sets) == len(edges) == 1:
        account.lines.append(NO_FEATURES)
    account.lines += _siblings(options)
    return joined(sets, edges, options, account, encoding)


def _given_nodes(layout: Layout, options: DataOptions, account: Account) -> dict[str, GivenNodes]:
    if not layout.nodes and needs_labels(options):
        how = "Add --nodes, a table" if options.edges else "Add a table of nodes"
        raise InputError(
            f"Without nodes there are no labels. {how} with each node's id and label, or add --task link."
        )
    if not layout.nodes and options.feature_files and len(layout.node_types) == 1:
        return {layout.node_types[0]: GivenNodes(no_arrays(options.feature_files[0]), None)}
    given = {}
    for file in layout.nodes:
        nodes = read_node_table(file, layout.separator, options, account, len(layout.node_types) > 1)
        if layout.split_files and nodes.ids is not None:
            splits = partial(read_split_files, layout.split_files, nodes.ids, file.path.name, account)
            nodes = replace(nodes, splits=splits)
        given[file.declared.ntype] = nodes
    return given


def _home(nodes: GivenNodes) -> str:
    name = Path(nodes.fields.origin).name
    return name if nodes.fields.is_table else f"the rows of {name}"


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
