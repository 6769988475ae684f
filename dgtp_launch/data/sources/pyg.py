"""PyG's `Data` or `HeteroData`, as `torch.save` wrote it, is read without torch and without running code."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from dgtp_launch.data.columns.arrays import Arrays
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.sources.base import Bundle, Data
from dgtp_launch.data.sources.npz import unpacked_bytes
from dgtp_launch.data.sources.pickles import DAMAGE, load_tensors
from dgtp_launch.spec.errors import InputError

_ADVICE = (
    "Load it where you trust it, and save its tensors: "
    "numpy.savez('graph.npz', edge_index=data.edge_index, x=data.x, y=data.y), with any masks."
)


def read(path: Path, with_edge_data: bool) -> Arrays | Bundle:
    try:
        require_memory(2 * unpacked_bytes(path), f"Reading {path}")
        saved = load_tensors(path)
        if isinstance(saved, tuple | list):  # A data set's own file has its graphs, and where each starts.
            if len(saved) > 1 and saved[1] is not None:
                raise InputError(f"{path} holds several graphs, and one can be trained. Save one alone.")
            saved = saved[0]
        state = saved if isinstance(saved, dict) else saved.state
        if "_node_store_dict" in state:
            return _bundle(path, state["_node_store_dict"], state["_edge_store_dict"])
        if relations := {key: each for key, each in state.items() if isinstance(key, tuple)}:
            nodes = {
                key: each for key, each in state.items() if key not in relations and key != "_global_store"
            }
            return _bundle(path, nodes, relations)
        return Arrays.of(path, _arrays(state.get("_store", state)))
    except pickle.UnpicklingError as error:
        raise InputError(f"{path} holds more than PyG's Data and tensors: {error}. {_ADVICE}") from None
    except DAMAGE:
        raise InputError(
            f"{path} is damaged, or is no Data from torch.save of torch 1.6 or later. {_ADVICE}"
        ) from None


def _arrays(store: Any) -> Data:
    values = store if isinstance(store, dict) else store.state["_mapping"]
    found = {
        str(name): np.asarray(each) for name, each in values.items() if isinstance(each, np.ndarray | int)
    }
    for name, each in values.items():
        if isinstance(each, list) and each and {type(item) for item in each} in ({str}, {int}, {float}):
            found[str(name)] = np.array(each)
    return found


def _bundle(path: Path, node_stores: dict[str, Any], edge_stores: dict[Any, Any]) -> Bundle:
    data = {str(name): _arrays(store) for name, store in node_stores.items()}
    edges = {(str(a), str(name), str(b)): _arrays(store) for (a, name, b), store in edge_stores.items()}
    if lacking := next((triple for triple, own in edges.items() if "edge_index" not in own), None):
        raise InputError(
            f"{path} has no edge_index for {','.join(lacking)}. Add one, or delete that relation."
        )
    nodes = {}
    for name in dict.fromkeys([*data, *(name for triple in edges for name in triple[::2])]):
        own = data.get(name, {})
        ends = [
            each["edge_index"][end]
            for triple, each in edges.items()
            for end in (0, 1)
            if triple[2 * end] == name
        ]
        counts = [len(own[key]) for key in sorted(own, key=lambda key: key != "x") if own[key].ndim]
        count = (
            own.pop("num_nodes", None)
            or [*counts, max((end.max(initial=-1) + 1 for end in ends), default=0)][0]
        )
        require_memory(32 * int(count), f"Reading {path}")
        nodes[name] = np.arange(int(count)), own

    def pairs(triple: tuple[str, str, str], ends: np.ndarray) -> np.ndarray:
        checkers = (Checker(str(path), nodes[name][0]) for name in triple[::2])
        return np.stack(
            [each.node_numbers(end, "an edge") for each, end in zip(checkers, ends, strict=True)], 1
        )

    return Bundle(
        nodes, {triple: (pairs(triple, own.pop("edge_index")), own) for triple, own in edges.items()}
    )
