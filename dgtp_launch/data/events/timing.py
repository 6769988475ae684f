"""Every table's rows get their times here: from a column, or from the row that a key points to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.dataset import Triple
from dgtp_launch.data.events.keys import Key, pointed_to
from dgtp_launch.data.graph.targets import is_named
from dgtp_launch.data.ingest.inputs import EdgeInput, Inputs, NodeInput
from dgtp_launch.data.ingest.times import Times, read_times, written
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import NEVER, TIMELESS, Timeline
from dgtp_launch.spec.errors import InputError


@dataclass
class Timing:
    """A table that is not in it is timeless."""

    nodes: dict[str, np.ndarray] = field(default_factory=dict)
    edges: dict[int, np.ndarray] = field(default_factory=dict)
    """By the table's place among the inputs."""
    keys: dict[Triple, np.ndarray] = field(default_factory=dict)
    """For each row of a key's table, only where its links are predicted. Any other key is part of its row."""
    clocks: dict[bool, str] = field(default_factory=dict)
    """A file with dates, under True, and one with plain numbers."""
    end: int = TIMELESS
    starts: list[int] = field(default_factory=list)
    horizon: int = NEVER
    """Only earlier rows shape an encoder."""

    @property
    def is_calendar(self) -> bool:
        return True in self.clocks

    @property
    def timeline(self) -> Timeline | None:
        return (
            Timeline(is_calendar=self.is_calendar, end=self.end, starts=self.starts) if self.clocks else None
        )

    def fitted_rows(self, times: np.ndarray | None) -> np.ndarray | None:
        return None if times is None or self.horizon == NEVER else times < self.horizon

    def admit(self, times: Times, file: str, account: Account) -> np.ndarray:
        """Times of two tables can be compared only if both are dates, or neither."""
        self.clocks.setdefault(times.is_calendar, file)
        if len(self.clocks) > 1:
            raise InputError(
                f"The times of {self.clocks[True]} are dates, and those of {self.clocks[False]} are plain "
                "numbers. Write both alike, or say what the numbers are with time_format or --time-format."
            )
        account.warnings += [f"{file}: {times.warning}"] if times.warning else []
        return times.values


def read_timing(inputs: Inputs, keys: Sequence[Key], options: DataOptions, account: Account) -> Timing:
    timing, tables = Timing(), {each.table.ntype: each for each in inputs.nodes}
    if not options.follows_time:
        return timing
    for name, nodes in tables.items():
        if nodes.table.time_field and nodes.table.time_field not in nodes.table.foreign_keys:
            timing.nodes[name] = _own_times(nodes, timing, account)
    _inherit(tables, keys, timing, account)
    for number, edges in enumerate(inputs.edges):
        if not (column := edges.table.time_field):
            continue
        ends = edges.table.src_id_field, edges.table.dst_id_field
        if column not in ends or edges.given:
            timing.edges[number] = _own_times(edges, timing, account)
        elif (times := _times_at(edges, [ends.index(column)], tables, timing)) is not None:
            timing.edges[number] = times
        else:
            problem = f"{column} points to rows that have no time. Give their table a time_field."
            raise edges.table.error(problem, "time_field")
    if timing.clocks:
        _time_targets(inputs, tables, keys, timing, options)
        _tell_timeless(inputs, timing, account)
    return timing


def _own_times(source: NodeInput | EdgeInput, timing: Timing, account: Account) -> np.ndarray:
    name, file = str(source.table.time_field), Path(source.columns.origin).name
    times = read_times(source.columns, name, source.table.time_format)
    source.table = source.table.model_copy(update={"time_format": times.format})
    values = timing.admit(times, file, account)
    if len(values):
        first, last = (written(int(each), times.is_calendar) for each in (values.min(), values.max()))
        timing.end = max(timing.end, int(values.max()) + 1)
        account.lines.append(f"Time: {name} in {file}, read as {times.format}, from {first} to {last}.")
        scratch.release(values)
    return values


def _inherit(tables: dict[str, NodeInput], keys: Sequence[Key], timing: Timing, account: Account) -> None:
    waiting = [key for key in keys if tables[key.triple[0]].table.time_field == key.triple[1]]
    while waiting:
        key = next((each for each in waiting if each.triple[2] in timing.nodes), waiting[0])
        name, column, other = key.triple
        if other not in timing.nodes:
            problem = f"{column} points to {other}, which has no time of its own. Give that a time_field."
            raise tables[name].table.error(problem, "time_field")
        waiting = [each for each in waiting if each is not key]
        timing.nodes[name] = np.where(key.rows < 0, NEVER, timing.nodes[other][key.rows])
        if lost := int(np.count_nonzero(timing.nodes[name] == NEVER)):
            account.warnings.append(
                f"{lost:,} rows of {name} get no time from {column}, so no example sees them."
            )
    if heirs := [name for name, each in tables.items() if each.table.time_field in each.table.foreign_keys]:
        account.lines.append(
            f"Time: {names.listed(heirs, 20)} take theirs from the row that a key points to."
        )


def _times_at(
    edges: EdgeInput, ends: Sequence[int], tables: dict[str, NodeInput], timing: Timing
) -> np.ndarray | None:
    """For each edge, the latest time of these of its ends. None if they have none."""
    found = None
    for end in ends:
        if (name := edges.table.etype[2 * end]) not in timing.nodes:
            continue
        if edges.given:
            rows = edges.given.pairs[:, end]
        else:
            assert isinstance(edges.columns, Table)
            column = (edges.table.src_id_field, edges.table.dst_id_field)[end]
            rows = pointed_to(edges.columns, column, tables[name].index)[0]  # Reading the edges refuses a -1.
        found = timing.nodes[name][rows] if found is None else np.maximum(found, timing.nodes[name][rows])
    return found


def _time_targets(
    inputs: Inputs, tables: dict[str, NodeInput], keys: Sequence[Key], timing: Timing, options: DataOptions
) -> None:
    """An edge that is to be predicted and has no time of its own came with its later end."""
    is_any = options.task == "link" and not timing.edges and not options.target
    for number, edges in enumerate(inputs.edges):
        is_link = options.task == "link" and (is_any or is_named(edges.table.etype, options))
        is_target = is_link or edges is inputs.labelled_edges
        lacks_time = is_target and number not in timing.edges
        if lacks_time and (times := _times_at(edges, (0, 1), tables, timing)) is not None:
            timing.edges[number] = times
    for key in keys if options.task == "link" else ():
        if (is_any or is_named(key.triple, options)) and key.triple[0] in timing.nodes:
            timing.keys[key.triple] = timing.nodes[key.triple[0]]


def _tell_timeless(inputs: Inputs, timing: Timing, account: Account) -> None:
    if timeless := [Path(n.columns.origin).name for n in inputs.nodes if n.table.ntype not in timing.nodes]:
        account.lines.append(
            f"Without a time, and so seen by every example: the rows of {names.listed(timeless, 20)}."
        )
    for number, edges in enumerate(inputs.edges):
        if number not in timing.edges and not timing.nodes.keys() & set(edges.table.etype[::2]):
            account.warnings.append(
                f"The edges of {Path(edges.columns.origin).name} have no time, so every example sees all of "
                "them. If they came about over time, they tell the future: give them a time_field."
            )
