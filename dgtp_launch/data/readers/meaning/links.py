"""The edge splits and negatives that a data set gives for link prediction."""

from dataclasses import dataclass, field

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.meaning.fields import Account, Fields, Words
from dgtp_launch.data.readers.meaning.splits import read_splits, split_fields, split_line
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Split
from dgtp_launch.spec.errors import InputError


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


def takes_given_links(options: DataOptions) -> bool:
    return options.task == "link" and options.split is None and options.for_prediction is None


def marked_edges(
    pairs: np.ndarray, origin: str, fields: Fields, free: list[str], options: DataOptions, account: Account
) -> Edges:
    """For edges whose own columns may give their split, and mark some pairs as no edge."""
    edges, used, true = Edges(pairs, origin), [], None
    label = names.find(names.EDGE_LABELS, free) if options.task == "link" else None
    if label and (true := _truth(fields, label)) is not None:
        edges.pairs, used = pairs[true], [label]
        account.lines.append(f"{np.count_nonzero(~true):,} pairs are no edges, as their {label} is 0.")
    if takes_given_links(options) and (chosen := split_fields(fields, free)):
        used += chosen
        given, edges.split_origin = read_splits(fields, chosen, len(pairs))
        for split, values in given.items():
            mask = values.ravel() != 0
            edges.links[split] = pairs[mask if true is None else mask & true]
            if true is not None and (mask & ~true).any():
                edges.negatives[split] = pairs[mask & ~true]
    elif used and takes_given_links(options):
        account.lines[-1] += " Without a split column they are not used as negatives."
    account.unused += [name for name in fields.names if name in free and name not in used]
    return edges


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


def settle_links(edges: Edges, checker: Checker, directed: bool, account: Account) -> dict[Split, np.ndarray]:
    """All three splits. Training has the other edges where none are given, and never a held-out one."""
    if not edges.links:
        return {}
    links = {split: edges.links.get(split, edges.pairs[:0]) for split in SPLITS}

    def keys(pairs: np.ndarray) -> np.ndarray:
        first, second = (pairs if directed else np.sort(pairs, axis=1)).astype(np.int64).T
        return first * checker.nodes + second

    train = edges.links.get("train", edges.pairs)
    leaking = np.isin(keys(train), np.concatenate([keys(links["valid"]), keys(links["test"])]))
    links["train"] = train[~leaking]
    if len(links["train"]) == 0:
        raise InputError(f"{checker.origin}: there are no training edges. Put some in the train split.")
    line = split_line(links, edges.split_origin, "edges")
    if "train" in edges.links and leaking.any():
        line += f" {np.count_nonzero(leaking):,} training edges are held out too, so they are not trained on."
    if given := {**edges.negatives, **edges.rivals}:
        line += f" Negatives are given for {names.listed(given)}."
    account.lines.append(line)
    return links
