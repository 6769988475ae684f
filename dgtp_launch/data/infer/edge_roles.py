"""The columns beside an edge's ends may give its label, its split or its data, or mark a pair as no edge."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.base import Columns, are_names
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer import node_doubts
from dgtp_launch.data.infer.choices import declared_columns, ignored, within
from dgtp_launch.data.infer.roles import choose_splits
from dgtp_launch.data.infer.time_fields import is_time_name, time_of
from dgtp_launch.data.ingest.edge_data import EARLIEST_TIMESTAMP
from dgtp_launch.data.ingest.inputs import EdgeInput
from dgtp_launch.data.schema import LABEL_ROLES, SPLIT_ROLES, Column, EdgeTable, Role
from dgtp_launch.data.sources.header import is_number
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

# Each takes four bytes for every edge, both ways.
_MOST_CATEGORIES = 32
_MOST_FALSE_SHARE = 0.8
_ROWS_JUDGED = 50_000


def assign_edge_roles(
    edges: EdgeInput,
    earlier: EdgeTable | None,
    options: DataOptions,
    account: Account,
    is_labelled: bool = False,
    nodes_have_time: bool = False,
) -> None:
    table, columns = edges.table, edges.columns
    timing = time_of(table, columns, table.etype[1], earlier, options)
    time = timing["time_field"]
    taken = (time,) if edges.given else (table.src_id_field, table.dst_id_field, table.relation_field, time)
    present = [name for name in columns.names if name not in taken]
    declared = {name: each for name, each in earlier.columns.items() if name in present} if earlier else {}
    declared |= declared_columns(table, columns, earlier, options)
    left_out = ignored(columns.names, table.etype[1], options) | set(columns.repeated)
    roles: dict[str, Role] = {name: each.role for name, each in declared.items() if name not in left_out}
    wish = options.edge_label if is_labelled else None
    # A graph to predict on need not have the label.
    if wish and (options.for_prediction is None or within(wish, table.etype[1], present)):
        roles = _with_labels(edges, roles, present, wish)
    free = [name for name in present if name not in left_out and name not in declared and name not in roles]
    are_events = is_labelled or (options.follows_time and bool(time or nodes_have_time))
    edges.is_encoded = _is_encoded(edges, are_events, options)
    _refuse_marked_triples(edges, free)
    # A DGL partition's edges stay as they are, so no array may split them or mark them as no edge.
    is_final = bool(edges.given and edges.given.is_final)
    if not is_final and not table.split and not any(role in SPLIT_ROLES for role in roles.values()):
        roles |= choose_splits(columns, free)
    labels = names.find_all(names.EDGE_LABELS, free) if options.task == "link" else []
    is_split = bool(table.split) or any(role in SPLIT_ROLES for role in roles.values())
    if is_final:
        roles |= dict.fromkeys(labels, "ignore")  # It would tell the model which pairs are true.
    elif (
        labels
        and "is_edge" not in roles.values()
        and _marks_edges(edges, labels[0], is_split, options, account)
    ):
        roles[labels[0]] = "is_edge"
        table.explain({f"columns.{labels[0]}": "it holds 1 for an edge, and 0 or -1 for a pair that is none"})
    are_keys = {key.removeprefix("columns.") for key in table.evidence}
    rest = [name for name in free if name not in roles and name not in are_keys]
    inferred: dict[str, Role] = {name: "numbers" for name in rest if _may_be_data(columns, name)}
    if options.for_prediction is None:
        as_features = _features(columns, rest, list(inferred))
        account.is_for_any_model &= not as_features or not columns.is_table
        if edges.is_encoded:
            inferred = as_features
            table.explain({f"columns.{name}": "by its values" for name in inferred})
    roles |= inferred
    completed = {
        name: declared[name]
        if name in declared and declared[name].role == roles.get(name)
        else Column.model_construct(
            role=roles.get(name, "ignore"), missing=declared[name].missing if name in declared else None
        )
        for name in present
    }
    edges.table = table.model_copy(update={"columns": completed, **timing})
    if is_labelled and isinstance(columns, Table) and options.for_prediction is None:
        _examine_label(edges, columns, list(inferred) if edges.is_encoded else [], options, account)


def _with_labels(edges: EdgeInput, roles: dict[str, Role], present: list[str], wish: str) -> dict[str, Role]:
    own = within(wish, edges.table.etype[1], edges.columns.names)
    patterns = [own] if own else [within(p, edges.table.etype[1], present) or p for p in wish.split(",")]
    labels = edges.columns.chosen(patterns, "--edge-label", present)
    # Another label that the schema names may tell this one, so it is no feature.
    kept: dict[str, Role] = {name: "ignore" if role in LABEL_ROLES else role for name, role in roles.items()}
    return kept | {name: "multilabel" if roles.get(name) == "multilabel" else "label" for name in labels}


def _is_encoded(edges: EdgeInput, are_events: bool, options: DataOptions) -> bool:
    """A user's model has always got a timeless graph's edge data as it stands, and a built-in one none."""
    if options.for_prediction is not None:
        return bool(options.for_prediction.by_edges) or are_events
    if options.edge_features is not None or edges.table.negatives:
        return bool(options.edge_features) and not edges.table.negatives
    is_open = options.adds_columns and options.scale != "off" and not options.features
    return are_events or (is_open and options.task != "link" and edges.columns.is_table)


def _features(columns: Columns, rest: list[str], numbers: list[str]) -> dict[str, Role]:
    """A time or an id says nothing of an edge that would hold for a later one."""
    found: dict[str, Role] = {}
    for name in (each for each in rest if not (is_time_name(each) or names.is_id_name(each))):
        if name in numbers:
            first = (
                columns.head.sample(name)[:1] if isinstance(columns, Table) and not columns.has_header else []
            )
            if not (first and is_number(first[0]) and float(first[0]) >= EARLIEST_TIMESTAMP):
                found[name] = "numbers"
        elif isinstance(columns, Table) and not names.is_split(name) and columns.kind(name) == "text":
            different, rows = columns.variety(name, _MOST_CATEGORIES)
            if 1 < different <= _MOST_CATEGORIES and not are_names(different, rows):
                found[name] = "categories"
    return found


def _examine_label(
    edges: EdgeInput, table: Table, features: list[str], options: DataOptions, account: Account
) -> None:
    if len(labels := edges.table.with_role(*LABEL_ROLES)) != 1:
        return
    own, columns = Account(), edges.table.columns
    if options.task == "classify":
        columns[labels[0]] = node_doubts.examined_classes(
            table, labels[0], columns[labels[0]], False, own, "edge"
        )
    node_doubts.warn_of_leaks(table, labels[0], features, options.task, {}, own, "edge")
    account.warnings += [f"{table.path.name}: {line}" for line in own.warnings]


def _may_be_data(columns: Columns, name: str) -> bool:
    is_mark = names.plain(name) in (*names.ROW_NUMBERS, *names.EDGE_IDS) or names.is_split(name)
    with suppress(InputError):
        return not is_mark and columns.kind(name) in ("number", "list")
    return False


def _marks_edges(edges: EdgeInput, name: str, is_split: bool, options: DataOptions, account: Account) -> bool:
    """Whether a column that is named like a label says which pairs are edges."""
    columns, counts, rows = edges.columns, dict.fromkeys((1, 0, -1), 0), 0
    try:
        for piece in columns.pieces([name]) if columns.kind(name) == "number" else ():
            values = piece.numbers(name)
            counts, rows = (
                {mark: count + int((values == mark).sum()) for mark, count in counts.items()},
                rows + len(values),
            )
            if sum(counts.values()) < rows:
                return False
    except InputError:
        return False
    if not counts[1] or (counts[-1] and (counts[0] or options.as_format_2)):
        return False
    file, fix = Path(columns.origin).name, f"If every row is an edge, add --ignore {name}."
    if counts[-1]:
        account.warnings.append(
            f"{file}: the {counts[-1]:,} rows whose {name} is -1 are taken as no edges. {fix}"
        )
    elif counts[0] > _MOST_FALSE_SHARE * rows and not is_split and not options.as_format_2:
        problem = f"{counts[0] / rows:.0%} of the rows would be no edges, as their {name} is 0"
        if isinstance(columns, Table) and _are_events(columns, edges.table, name):
            raise InputError(
                f"{columns.origin}: {problem}, but it looks more like a rare state than a mark. {fix} "
                "If not, remove the rows that are none."
            )
        account.warnings.append(f"{file}: {problem.replace('would be', 'are')}. {fix}")
    return True


def _are_events(table: Table, schema: EdgeTable, name: str) -> bool:
    """Drawn negatives have no time, and join nodes that have true edges too."""
    if names.find(names.TIMES, table.names) or any(table.kind(each) == "date" for each in table.names):
        return True
    *ends, marks = map(np.array, table.sample([schema.src_id_field, schema.dst_id_field, name], _ROWS_JUDGED))
    true = np.isin(np.char.lower(marks), ["1", "1.0", "true"])
    return len(marks) < _ROWS_JUDGED and 2 * len({*ends[0][true], *ends[1][true]}) < len({*ends[0], *ends[1]})


def _refuse_marked_triples(edges: EdgeInput, free: list[str]) -> None:
    """Sets for classifying triples mark the false ones with 0 or -1 in a fourth column."""
    table, has_relations = edges.columns, edges.table.relation_field in edges.columns.names
    if not (isinstance(table, Table) and has_relations and table.names[3:] == ["column 4"] == free[-1:]):
        return
    marks = {word for piece in table.pieces(["column 4"], _ROWS_JUDGED) for word in piece.sample("column 4")}
    if marks in ({"1", "0"}, {"1", "-1"}):
        raise InputError(
            f"{table.path} has no header, and its fourth column may mark some rows as no edges. Add a header "
            "that calls it label, with 0 for those, or weight; or add --ignore 'column 4'."
        )
