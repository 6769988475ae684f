"""A graph in one .npz file."""

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.finish import finish_graph
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, TokenError, SyntaxError)


def read_npz(path: Path, directed: bool) -> Graph:
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive, path, directed)
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not an .npz file ({error}). "
            "Copy it again, or save it with numpy.savez."
        ) from None


def _read(archive: zipfile.ZipFile, path: Path, directed: bool) -> Graph:
    members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}

    def array(name: str) -> np.ndarray:
        with archive.open(members[name]) as file:
            try:
                return np.lib.format.read_array(file, allow_pickle=False)
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
        raise InputError(
            f"{path}: {name} holds Python objects, and loading those could run code. "
            "Save it as a dense array of numbers."
        )

    edges, features, labels = (
        names.require(wanted, members, path, "array")
        for wanted in (names.EDGES, names.FEATURES, names.LABELS)
    )
    splits = names.find_splits(members, path, "array")
    require_memory(sum(members[name].file_size for name in (edges, features, labels)), f"Reading {path}")
    rows = np.atleast_1d(array(features))
    own_ids = names.find(names.NODE_IDS, members)
    original_ids = array(own_ids) if own_ids else np.arange(len(rows))
    if own_ids and (original_ids.shape != (len(rows),) or len(np.unique(original_ids)) < len(rows)):
        raise InputError(
            f"{path}: {own_ids} does not hold {len(rows):,} different ids, one for each row of {features}. "
            "Save one id per node, or leave the array out."
        )
    given_splits = {split: array(name) for split, name in splits.items()}
    return Checker(str(path), original_ids).graph(array(edges), rows, array(labels), given_splits, directed)


def read(path: Path, options: DataOptions) -> Graph:
    return finish_graph(read_npz(path, options.directed), options)
