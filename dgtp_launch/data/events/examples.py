"""The rows that a job asks about are listed here, with their labels, their times and their splits."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dgtp_launch.data import room
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.dataset import NO_SPLIT, Examples, NodeSet
from dgtp_launch.data.encoders.labels import Labels
from dgtp_launch.data.events.timing import Timing
from dgtp_launch.data.graph.targets import is_named
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.ingest.inputs import ExampleInput, Inputs
from dgtp_launch.data.ingest.times import read_times
from dgtp_launch.data.schema import TableSchema
from dgtp_launch.data.splits.nodes import given_split, random_split, split_line
from dgtp_launch.data.splits.times import splits_at, time_cuts
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions
from dgtp_launch.spec.data.types import NEVER
from dgtp_launch.spec.errors import InputError

_BYTES_PER_EXAMPLE = 56
_TEST = SPLITS.index("test")


def read_examples(inputs: Inputs, timing: Timing, options: DataOptions, account: Account) -> Examples | None:
    """None where examples are not listed. `timing` then knows where the splits start."""
    _check(timing, options)
    if file := inputs.examples:
        checker = Checker.of_rows(file.columns.origin, file.columns.rows, "example")
        times = _times_in(file, timing, options, account)
        found = _labelled(file.columns, file.table, checker, times, timing, options, account)
        return replace(found, node_type=file.table.ntype)
    if edges := inputs.labelled_edges:
        own = timing.edges.get(next(n for n, each in enumerate(inputs.edges) if each is edges))
        if timing.clocks and own is None:
            raise InputError(
                f"{edges.columns.origin} has the labels and no time. Name its column with --time."
            )
        checker = Checker.of_rows(edges.columns.origin, edges.rows, "edge")
        return _labelled(edges.columns, edges.table, checker, own, timing, options, account)
    if options.task == "link":
        if timing.clocks and options.for_prediction is None:
            _cut_links(inputs, timing, options, account)
        return None
    trained = options.trained_types
    name = trained.node_types[trained.target_type].name if trained and trained.listed else inputs.target
    nodes = next((each for each in inputs.nodes if name in ("", each.table.ntype)), None)
    if nodes is None or not (timing.clocks or trained):
        return None
    own, checker = timing.nodes.get(nodes.table.ntype), Checker(nodes.columns.origin, nodes.ids)
    found = _labelled(nodes.columns, nodes.table, checker, own, timing, options, account, nodes.index)
    return replace(found, node_type=nodes.table.ntype, nodes=np.arange(len(nodes.ids)))


def with_nodes(examples: Examples | None, inputs: Inputs, sets: list[NodeSet]) -> Examples | None:
    """A file's examples find their nodes last, since only the edges tell those of a type without a table."""
    if not (examples and (file := inputs.examples)):
        return examples
    ids = next(each.ids for each in sets if each.name == file.table.ntype)
    index = NodeIndex(ids, f"the nodes of the type {file.table.ntype}" if sets[1:] else "the graph")
    name = file.table.node_id_field
    nodes = [index.of_column(piece, name) for piece in file.columns.pieces([name])]
    return replace(examples, nodes=np.concatenate(nodes))


def _check(timing: Timing, options: DataOptions) -> None:
    trained = options.trained_types.timeline if options.trained_types else None
    if trained and (not timing.clocks or trained.is_calendar != timing.is_calendar):
        raise InputError(
            f"The model was trained on times that are {'dates' if trained.is_calendar else 'plain numbers'}, "
            "and this graph has none of those. Name their column with --time."
        )
    if options.for_prediction is not None:
        return
    if options.past_labels and not (timing.clocks and options.edge_label):
        raise InputError(
            "--past-labels gives the model the labels of earlier edges, so it needs --edge-label and --time. "
            "Add them, or leave it out."
        )
    if not timing.clocks and (options.split_times or options.time_format):
        flag = "--time-format" if options.time_format else f"--split {','.join(options.split_times or ())}"
        raise InputError(f"{flag} is about times, and the data has none. Name their column with --time.")


def _times_in(
    file: ExampleInput, timing: Timing, options: DataOptions, account: Account
) -> np.ndarray | None:
    name, column = Path(file.columns.origin).name, file.table.time_field
    if column and not timing.clocks:
        raise InputError(
            f"The examples have a time in {column}, and the graph has none, so each would see its own "
            f"future. Name the graph's time with --time or time_field, or add --ignore {column}."
        )
    if column:
        return timing.admit(read_times(file.columns, column, file.table.time_format), name, account)
    if timing.clocks and options.for_prediction is None:
        raise InputError(f"{name} does not say when each example is asked. Add a column named date or time.")
    return None


def _labelled(
    columns: Columns,
    table: TableSchema,
    checker: Checker,
    times: np.ndarray | None,
    timing: Timing,
    options: DataOptions,
    account: Account,
    index: NodeIndex | None = None,
) -> Examples:
    """A row without a time is asked about after everything."""
    room.require_memory(_BYTES_PER_EXAMPLE * checker.nodes, f"Listing {checker.nodes:,} examples")
    asked_at = np.full(checker.nodes, timing.end) if times is None and timing.clocks else times
    if options.for_prediction is not None:
        now = asked_at if asked_at is None else np.where(asked_at == NEVER, timing.end, asked_at)
        return Examples(np.full(checker.nodes, _TEST, np.uint8), None, now)
    labels = Labels(columns, table, checker, options)
    if given := given_split(columns, table, checker, options, index):
        members, origin = given
    elif times is not None:
        known = labels.labelled()
        timing.starts, origin = time_cuts([times[known]], options, timing.is_calendar)
        places = splits_at(times[known], timing.starts)
        members = {split: known[places == number] for number, split in enumerate(SPLITS)}
    elif options.split_times:
        raise InputError(
            f"{columns.origin} has the labels and no time to split them by. Give --split shares."
        )
    else:
        members, origin = random_split(labels.labelled(), options.split)
    if times is not None:
        members = {split: rows[times[rows] < NEVER] for split, rows in members.items()}
        timing.horizon = int(times[members["train"]].max(initial=-NEVER)) + 1
        _warn_of_overlap(times[np.append(members["valid"], members["test"])], timing.horizon, origin, account)
    targets, line = labels.encode(members)
    account.lines += [line, split_line(members, origin, checker.noun)]
    splits = np.full(checker.nodes, NO_SPLIT, np.uint8)
    for number, split in enumerate(SPLITS):
        splits[members[split]] = number
    return Examples(splits, targets, asked_at)


def _warn_of_overlap(scored: np.ndarray, horizon: int, origin: str, account: Account) -> None:
    if early := int(np.count_nonzero(scored < horizon - 1)):
        account.warnings.append(
            f"The split {origin} does not follow time: {early:,} of the scored examples are older than the "
            "last one of training, which flatters the score. For a split by time, add --split 0.7,0.1,0.2."
        )


def _cut_links(inputs: Inputs, timing: Timing, options: DataOptions, account: Account) -> None:
    every = [(inputs.edges[n].table.etype, times) for n, times in timing.edges.items()]
    every += timing.keys.items()
    if not every:
        raise InputError("The links to predict have no time, and other tables do. Name theirs with --time.")
    named = [times for triple, times in every if is_named(triple, options)]
    timing.starts, origin = time_cuts(named or [times for _, times in every], options, timing.is_calendar)
    timing.horizon = timing.starts[0]
    account.lines.append(f"Split of the links {origin}.")
