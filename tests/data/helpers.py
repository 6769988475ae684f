from contextlib import contextmanager

import numpy as np

from dgtp_launch.data.account import Account
from dgtp_launch.data.graph.assemble import assemble
from dgtp_launch.data.locate import own_files, source_of
from dgtp_launch.data.named import synthetic
from dgtp_launch.data.pipeline import read_graph
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions
from dgtp_launch.spec.progress import Bar, Progress


class Recorder(Progress, Bar):
    def __init__(self):
        self.notes, self.bars, self.updates = [], [], []

    def note(self, text):
        self.notes.append(text)

    @contextmanager
    def bar(self, label, total=None):
        self.bars.append(label)
        yield self

    def update(self, done, detail=""):
        self.updates.append(done)


class RunsCode:
    """Unpickling this creates `marker`."""

    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return open, (str(self.marker), "w")


def ring_arrays(nodes=12):
    ids = np.arange(nodes)
    return {
        "edges": np.stack([ids, (ids + 1) % nodes], axis=1),
        "feat": np.arange(nodes * 3, dtype=np.float32).reshape(nodes, 3),
        "label": ids % 3,
        "train": ids[: nodes // 2],
        "valid": ids[nodes // 2 : -2],
        "test": ids[-2:],
    }


def save_ring(path, **changes):
    """A change of None leaves that array out."""
    np.savez(path, **{name: array for name, array in (ring_arrays() | changes).items() if array is not None})
    return path


def read_data(dataset=None, **flags):
    options = DataOptions(dataset=dataset and str(dataset), **flags)
    source = source_of(options)
    own_files(source, options)
    return read_graph(source, options)


def graph_of(dataset, **options):
    return assemble(dataset, DataOptions(**options), Account())


def generate(*arguments):
    return graph_of(synthetic.generate(*arguments))


def generate_demo():
    return graph_of(synthetic.generate_demo())


def _content(ids, sources, destinations, features, labelled):
    return {
        "edges": sorted(zip(ids[sources].tolist(), ids[destinations].tolist(), strict=True)),
        "features": dict(zip(ids.tolist(), features.tolist(), strict=True)),
        **{
            split: dict(zip(ids[members].tolist(), labels.tolist(), strict=True))
            for split, (members, labels) in labelled.items()
        },
    }


def graph_content(graph):
    """Everything in a graph, by the user's own ids."""
    destinations = np.repeat(np.arange(graph.nodes), np.diff(graph.indptr))
    labelled = {split: (ids, graph.labels[ids]) for split, ids in graph.splits.items()}
    return _content(graph.original_ids[:], graph.indices, destinations, graph.feature_rows(), labelled)


def partition_content(partition, folder):
    """The same, read from a partition's files as a host would."""

    def load(name):
        return np.load(folder / f"{name}.npy")

    def of_all_parts(array):
        return [load(f"part{part}/{array}") for part in range(partition.parts)]

    degrees = np.concatenate([np.diff(indptr) for indptr in of_all_parts("indptr")])
    return _content(
        load("original_ids"),
        np.concatenate(of_all_parts("indices")),
        np.repeat(np.arange(partition.nodes), degrees),
        np.concatenate(of_all_parts("features")),
        {split: (load(f"{split}_ids"), load(f"{split}_labels")) for split in SPLITS},
    )
