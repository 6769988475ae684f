"""The node data or the edge data of all parts of a DGL partition, put together for each type."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dgtp_launch.data.readers.dgl.config import DglConfig
from dgtp_launch.data.readers.dgl.files import Data, damaged, load_named_tensors
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.spec.errors import InputError

Counts = Mapping[str, Sequence[int]]
"""For each type, as the files name it: how many rows each part has."""


def whole_data(files: Sequence[Path], counts: Counts, noun: str) -> dict[str, Data]:
    """An array that a file names by its type alone has the name ""."""
    pieces: dict[tuple[str, str], dict[int, np.ndarray]] = {}
    for number, file in enumerate(files):
        for key, values in load_named_tensors(file).items():
            owner, name = _owner_and_name(key, counts, file)
            if values.shape[:1] != (rows := counts[owner][number],):
                raise damaged(file, f"{key} does not hold a row for each of the part's {rows:,} {noun}")
            if rows:
                pieces.setdefault((owner, name), {})[number] = values
    whole: dict[str, Data] = {owner: {} for owner in counts}
    for owner, name in list(pieces):
        found, key = pieces.pop((owner, name)), f"{owner}/{name}".strip("/")
        first = next(iter(found.values()))
        for number in np.flatnonzero(counts[owner]).tolist():
            if number not in found:
                raise damaged(files[number], f"it lacks {key}, which other parts have")
            if (found[number].dtype, found[number].shape[1:]) != (first.dtype, first.shape[1:]):
                raise damaged(files[number], f"its {key} differs in form from the other parts'")
        whole[owner][name] = np.concatenate(list(found.values()))
    return whole


def _owner_and_name(key: str, counts: Counts, file: Path) -> tuple[str, str]:
    if "" in counts:
        return "", key.rpartition("/")[2]
    # Both a type's name and an array's may hold a slash.
    owner = key
    while owner and owner not in counts:
        owner = owner.rpartition("/")[0]
    if not owner:
        raise damaged(file, f"{key} belongs to no type that the JSON lists")
    return owner, key[len(owner) + 1 :]


def whole_edge_data(config: DglConfig, counts: Counts, account: Account) -> dict[str, Data]:
    files = config.edge_files()
    if not files:
        account.lines.append("The parts have no edge_feat.dgl, so no edge data is read.")
    elif len(files) < len(config.parts):
        lacking = next(part.graph.parent for part in config.parts if not part.edge_data)
        raise InputError(f"{lacking} has no edge_feat.dgl, and other parts do. Copy each part whole.")
    return whole_data(files, counts, "edges")
