"""The splits that a data set gives, as masks, ids or a column; or a random one."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import Columns, Words
from dgtp_launch.data.columns.piece import Piece
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.ingest.checks import Checker, require_training_nodes
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.schema import SPLIT_ROLES, NodeTable, TableSchema
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.data.sources.header import is_number
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Split
from dgtp_launch.spec.errors import InputError

DEFAULT_SHARES = (0.6, 0.2, 0.2)
# Not --seed, so that runs with different seeds are scored on the same nodes.
_SEED = 0
_TRUE = ("true", "t", "yes", "y", "1", "1.0", "+1")
_FALSE = ("false", "f", "no", "n", "0", "0.0", "-1", "-1.0", *names.NO_VALUE)
_IN_NO_SPLIT = (*names.NO_LABEL, "unused", "unassigned", "other", "predict", "ignore")


def given_split(
    columns: Columns, table: TableSchema, checker: Checker, options: DataOptions, index: NodeIndex | None
) -> tuple[dict[Split, np.ndarray], str] | None:
    """The table's own split and where it is from, unless it has none or --split replaces it."""
    roles = {name: table.columns[name].role for name in table.with_role(*SPLIT_ROLES)}
    files = table.split_files if isinstance(table, NodeTable) else {}
    if options.overrides_split or not (roles or files):
        return None
    if roles:
        given, origin = read_splits(columns, roles, checker.nodes)
    else:
        assert index
        given, origin = read_split_files({split: Path(file) for split, file in files.items()}, index)
    members = checker.splits(given)
    require_training_nodes(len(members["train"]), checker.origin, checker.noun)
    return members, origin


def read_splits(columns: Columns, roles: Mapping[str, str], rows: int) -> tuple[dict[Split, np.ndarray], str]:
    """Masks or ids, and where they came from. A column's role is `split`, or the split that it marks."""
    masks = {split: name for split in SPLITS for name, role in roles.items() if role == split}
    chosen = list(masks.values() or roles)
    if not masks:
        return _by_column(columns, chosen[0], rows)
    given, origin = {}, f"from {names.listed(chosen)}"
    for split, name in masks.items():
        values = columns.values(name)
        if isinstance(values, Words):
            values = (
                flags(columns, name, values) if columns.is_table else np.array(values.words)[values.codes]
            )
        elif values.ndim == 2 and rows in values.shape and min(values.shape) > 1 and _is_mask(values):
            stack = values.T if len(values) == rows else values
            values, origin = (
                stack[0] == 1,
                f"from the first of the {len(stack)} splits in {names.listed(chosen)}",
            )
        elif columns.is_table:
            values = flags(columns, name, values)
        given[split] = values
    return given, origin


def _is_mask(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def flags(
    columns: Columns, name: str, values: np.ndarray | Words, otherwise: str = "is no split"
) -> np.ndarray:
    """A column of yes and no, in any spelling. An empty cell is no."""
    if isinstance(values, Words):
        true, false = values.among(_TRUE), values.among(_FALSE)
    else:
        true, false = values == 1, (values == 0) | (values == -1) | np.isnan(values)
    if not (true | false).all():
        row = int(np.argwhere(~(true | false))[0, 0])
        cell = repr(values.at(row)) if isinstance(values, Words) else values[row]
        raise columns.error(
            f"{name} is {cell}. Write True or False, or use --ignore {name} if it {otherwise}.", row
        )
    return true


def _by_column(columns: Columns, name: str, rows: int) -> tuple[dict[Split, np.ndarray], str]:
    values = columns.values(name)
    fix = f"Write train, valid or test, or nothing; or leave it out with --ignore {name}."
    if (values.codes if isinstance(values, Words) else values).shape != (rows,):
        raise columns.error(f"{name} does not hold one value per row. {fix}")
    if not isinstance(values, Words):
        return _by_number(columns, name, values, fix)
    masks = {split: values.among(names.SPLIT_WORDS[split]) for split in SPLITS}
    if not any(mask.any() for mask in masks.values()) and columns.kind(name) == "number":
        return _by_number(columns, name, columns.numbers(name), fix)
    known = np.logical_or.reduce(
        [*masks.values(), values.among(_IN_NO_SPLIT), values.gaps(columns.missing(name), ())]
    )
    if not known.all():
        row = int(known.argmin())
        raise columns.error(f"{name} is {values.at(row)!r}. {fix}", row)
    return masks, f"from {name}"


def _by_number(
    columns: Columns, name: str, values: np.ndarray, fix: str
) -> tuple[dict[Split, np.ndarray], str]:
    found = set(np.unique(values[values >= 0]).tolist())
    if not (found <= {0, 1, 2} if isinstance(columns, Piece) else found == {0, 1, 2}):
        raise columns.error(f"{name} holds numbers other than 0, 1 and 2 for the three splits. {fix}")
    masks = {split: values == number for number, split in enumerate(SPLITS)}
    return masks, f"from {name}, where 0 is train, 1 valid and 2 test"


def read_split_files(files: Mapping[Split, Path], index: NodeIndex) -> tuple[dict[Split, np.ndarray], str]:
    given = {split: np.zeros(index.nodes, dtype=bool) for split in files}
    expected = Expected(
        lambda cells: False, lambda cells: is_number(cells[0]) or index.known(cells[:1])[0], "ids"
    )
    for split, file in files.items():
        table = Table(file, expected)
        name = table.names[0] if len(table.names) == 1 else names.find(names.ID_COLUMNS, table.names)
        if name is None:
            raise InputError(
                f"{file} is not a list of node ids. Write one id a line, or use --split instead."
            )
        for piece in table.pieces([name]):
            given[split][index.of_column(piece, name)] = True
    return given, f"from {names.listed([file.name for file in files.values()])}"


def random_split(labelled: np.ndarray, shares: Sequence[float] | None) -> tuple[dict[Split, np.ndarray], str]:
    """Of the nodes in `labelled`, with how it was made."""
    chosen = shares or DEFAULT_SHARES
    written = ",".join(f"{share:g}" for share in chosen)
    ends = np.rint(np.cumsum(chosen) * len(labelled)).astype(int)
    if ends[0] == 0:
        raise InputError(
            f"A split of {written} leaves none of the {len(labelled):,} labelled nodes for training. "
            "Label more nodes, or raise the first share of --split."
        )
    # NumPy keeps this generator's stream the same in every version.
    pieces = np.split(np.random.RandomState(_SEED).permutation(labelled), ends)
    members = {split: np.sort(piece) for split, piece in zip(SPLITS, pieces, strict=False)}
    if shares:
        return members, f"at random by --split {written}"
    return members, f"at random: the data has none, so --split {written} applies"


def split_line(members: dict[Split, np.ndarray], origin: str, noun: str = "node") -> str:
    train, valid, test = (len(members.get(split, ())) for split in SPLITS)
    lacking = " or ".join(word for word, count in (("validation", valid), ("test", test)) if not count)
    warning = f" There are no {lacking} {noun}s to score." if lacking else ""
    return f"Split: {train:,} training, {valid:,} validation and {test:,} test {noun}s, {origin}.{warning}"
