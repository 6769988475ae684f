"""A list of edges, with the splits, negatives and data that its other columns give."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.fields import Account, Fields, Words
from dgtp_launch.data.readers.meaning.splits import read_splits, split_fields, split_line
from dgtp_launch.data.typed.sets import Triple
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Split
from dgtp_launch.spec.errors import InputError

EARLIEST_TIMESTAMP = 10**8


@dataclass
class Edges:
    """In node numbers, with the meaning that `Graph` gives these names."""

    pairs: np.ndarray
    """[count, 2]: every true edge."""
    origin: str
    links: dict[Split, np.ndarray] = field(default_factory=dict)
    negatives: dict[Split, np.ndarray] = field(default_factory=dict)
    rivals: dict[Split, np.ndarray] = field(default_factory=dict)
    split_origin: str = ""
    triple: Triple = ("", "", "")
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    """The weights and features, with a row for each of `pairs`. Only if the job takes edge data."""
    offered: list[str] = field(default_factory=list)
    """Those that another job would take."""


def takes_given_links(options: DataOptions) -> bool:
    return options.task == "link" and options.split is None and options.for_prediction is None


def marked_edges(
    pairs: np.ndarray,
    origin: str,
    fields: Fields,
    free: list[str],
    options: DataOptions,
    account: Account,
    whole: Split | None = None,
) -> Edges:
    """For edges whose own columns may give their split, their data, and mark some pairs as no edge.

    `whole` is the split that all of them are in. `pairs` may have the relation as a third column.
    """
    edges, used, true = Edges(pairs, origin), [], None
    label = names.find(names.EDGE_LABELS, free) if options.task == "link" else None
    if label and (true := _truth(fields, label)) is not None:
        edges.pairs, used = pairs[true], [label]
        account.lines.append(f"{np.count_nonzero(~true):,} pairs are no edges, as their {label} is 0.")
    chosen = split_fields(fields, free) if takes_given_links(options) and not whole else []
    if takes_given_links(options) and (chosen or whole):
        used += chosen
        given, edges.split_origin = (
            ({whole: np.ones(len(pairs), dtype=bool)}, "")
            if whole
            else read_splits(fields, chosen, len(pairs))
        )
        for split, values in given.items():
            mask = values.ravel() != 0
            edges.links[split] = pairs[mask if true is None else mask & true]
            if true is not None and (mask & ~true).any():
                edges.negatives[split] = pairs[mask & ~true]
    elif used and takes_given_links(options):
        account.lines[-1] += " Without a split column they are not used as negatives."
    numeric = [name for name in free if name not in used and _may_be_data(fields, name)]
    edges.offered = [] if options.edge_data else numeric
    for name in numeric if options.edge_data else ():
        try:
            values = fields.numbers(name)
        except InputError as error:
            account.lines.append(f"Warning: the model does not get {names.listed([name])}. {error}")
            continue
        if values.shape[:1] == (len(pairs),):
            edges.columns[_data_name(name, values)] = values if true is None else values[true]
            used.append(name)
    account.unused += [name for name in fields.names if name in free and name not in used]
    return edges


def _may_be_data(fields: Fields, name: str) -> bool:
    is_mark = names.plain(name) in (*names.ROW_NUMBERS, *names.EDGE_IDS) or names.is_split(name)
    with suppress(InputError):
        return not is_mark and fields.kind(name) in ("number", "list")
    return False


def _data_name(name: str, values: np.ndarray) -> str:
    """Without a header, the number after an edge's ends is its weight, unless it is as large as a time."""
    return "weight" if name == "column 3" and not (values >= EARLIEST_TIMESTAMP).any() else name


def by_relation(edges: Edges, relations: Sequence[str]) -> list[Edges]:
    """For edges whose third column is a place in `relations`."""

    def grouped(rows: np.ndarray) -> list[np.ndarray]:
        order = np.argsort(rows[:, 2], kind="stable")
        return np.split(order, np.searchsorted(rows[order, 2], np.arange(1, len(relations))))

    def parted(given: dict[Split, np.ndarray]) -> list[dict[Split, np.ndarray]]:
        groups = {split: grouped(rows) for split, rows in given.items()}
        return [{s: given[s][groups[s][number], :2] for s in given} for number in range(len(relations))]

    pieces = zip(relations, grouped(edges.pairs), parted(edges.links), parted(edges.negatives), strict=True)
    return [
        replace(
            edges,
            triple=(edges.triple[0], name, edges.triple[2]),
            pairs=edges.pairs[rows, :2],
            links=links,
            negatives={split: pairs for split, pairs in negatives.items() if len(pairs)},
            columns={column: values[rows] for column, values in edges.columns.items()},
        )
        for name, rows, links, negatives in pieces
    ]


def merged(pieces: Sequence[Edges], account: Account) -> Edges:
    """One relation's edges from several files. Its data is what all of them have."""
    if len(pieces) == 1:
        return pieces[0]

    def by_split(given: list[dict[Split, np.ndarray]]) -> dict[Split, np.ndarray]:
        found = {split: [each[split][:, :2] for each in given if split in each] for split in SPLITS}
        return {split: np.concatenate(some) for split, some in found.items() if some}

    are_split = any(each.links for each in pieces)
    filled, columns = [each for each in pieces if len(each.pairs)], {}
    for name in dict.fromkeys(name for each in filled for name in each.columns):
        some = [each.columns[name] for each in filled if name in each.columns]
        if len(some) == len(filled) and len({values.shape[1:] for values in some}) == 1:
            columns[name] = np.concatenate(some)
        else:
            account.unused.append(name)
    return Edges(
        np.concatenate([each.pairs for each in pieces]),
        "; ".join(each.origin for each in pieces),
        by_split([each.links or ({"train": each.pairs} if are_split else {}) for each in pieces]),
        by_split([each.negatives for each in pieces]),
        split_origin=" and ".join(dict.fromkeys(each.split_origin for each in pieces if each.split_origin)),
        triple=pieces[0].triple,
        columns=columns,
        offered=[name for each in pieces for name in each.offered],
    )


def _truth(fields: Fields, name: str) -> np.ndarray | None:
    """None unless the column holds only 0 and 1."""
    if fields.kind(name) != "number":
        return None
    values = fields.values(name)
    if isinstance(values, Words):
        true, false = values.among(("1", "1.0", "true")), values.among(("0", "0.0", "false"))
    else:
        true, false = values.ravel() == 1, values.ravel() == 0
    return true if (true | false).all() and true.any() else None


def settle_links(edges: Edges, nodes: int, directed: bool, account: Account) -> dict[Split, np.ndarray]:
    """All three splits. Training has the other edges where none are given, and never a held-out one."""
    if not edges.links:
        return {}
    links = {split: edges.links.get(split, edges.pairs[:0]) for split in SPLITS}

    def keys(pairs: np.ndarray) -> np.ndarray:
        first, second = (pairs if directed else np.sort(pairs, axis=1)).astype(np.int64).T
        return first * nodes + second

    train = edges.links.get("train", edges.pairs)
    leaking = np.isin(keys(train), np.concatenate([keys(links["valid"]), keys(links["test"])]))
    links["train"] = train[~leaking]
    if len(links["train"]) == 0:
        raise InputError(f"{edges.origin}: there are no training edges. Put some in the train split.")
    line = split_line(links, edges.split_origin, "edges")
    if "train" in edges.links and leaking.any():
        line += f" {np.count_nonzero(leaking):,} training edges are held out too, so they are not trained on."
    if given := {**edges.negatives, **edges.rivals}:
        line += f" Negatives are given for {names.listed(given)}."
    account.lines.append(line)
    return links
