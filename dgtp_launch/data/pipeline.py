"""The steps from the user's files, or from a named set, to the graph that a job trains on."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.arrays import Arrays
from dgtp_launch.data.graph.assemble import assemble
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.infer.arrays import infer_arrays
from dgtp_launch.data.infer.bundle import infer_bundle
from dgtp_launch.data.infer.layout import layout_of
from dgtp_launch.data.infer.tables import infer_tables
from dgtp_launch.data.ingest.dataset import read_dataset
from dgtp_launch.data.ingest.inputs import Inputs
from dgtp_launch.data.locate import NAMED, Source, parse_dataset
from dgtp_launch.data.named.sets import GENERATED, read_named
from dgtp_launch.data.schema_file import without_paths
from dgtp_launch.data.sources import GRAPHS, compression, read_graph_file
from dgtp_launch.data.splits.links import hold_out
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions, Split
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Progress


def task_graph(
    source: Source, options: DataOptions, parts: int, progress: Progress, data_dir: Path | None = None
) -> Graph:
    """Read or generated, and with its held-out edges taken out. Sentence vectors are cached in `data_dir`."""
    label = f"{'Generating' if source.kind in GENERATED else 'Reading'} {source.name}"
    with progress.bar(label) as bar, scratch.telling(bar):
        graph = read_graph(source, options, parts, data_dir)
    if options.task != "link" or graph.types.timeline:  # Time hides a link from all that precede it.
        return graph
    if options.for_prediction is not None:
        links = dict.fromkeys(SPLITS, np.empty((0, graph.link_columns), dtype=np.int32))
        negatives: dict[Split, np.ndarray] = {split: links[split] for split in SPLITS[1:]}
        return replace(graph, links=links, negatives=negatives)
    with progress.bar("Holding out edges"):
        return hold_out(graph, options, source.name)


def read_graph(source: Source, options: DataOptions, parts: int = 1, data_dir: Path | None = None) -> Graph:
    account = Account()
    if source.kind == "zip":
        return _read_zip(source, options, data_dir)
    if source.kind in NAMED:
        return assemble(read_named(source, options, parts, account), options, account)
    inputs = _infer(source, options, account)
    if edges := inputs.labelled_edges:  # A schema may have named the label.
        options = options.model_copy(update={"edge_label": options.edge_label or edges.origin})
    dataset = read_dataset(inputs, options, account, data_dir)
    if dataset.edges and dataset.edges[0].is_final:
        options = options.model_copy(update={"directed": True})
        if dataset.timeline or dataset.examples or (options.task == "link" and not options.for_prediction):
            dataset = replace(dataset, edges=[replace(dataset.edges[0], is_final=False)])
    graph = assemble(dataset, options, account)
    reading = graph.reading.model_copy(update={"table_schema": without_paths(inputs.schema)})
    return replace(graph, schema=inputs.schema, reading=reading)


def _infer(source: Source, options: DataOptions, account: Account) -> Inputs:
    if source.kind not in GRAPHS:
        return infer_tables(layout_of(source.path, options), options, account)
    wants_edge_data = options.edge_data or options.edge_features or options.edge_label or options.time
    content = read_graph_file(source.kind, source.path, bool(wants_edge_data))
    if isinstance(content, Arrays):
        return infer_arrays(content, source.declared(), options, account)
    return infer_bundle(content, source.path, source.declared(), options, account)


def _read_zip(source: Source, options: DataOptions, data_dir: Path | None) -> Graph:
    inside = compression.unzipped(source.path)
    try:
        if (found := parse_dataset(str(inside))).kind in ("zip", "dgl-partition"):
            raise InputError(f"{inside} holds another archive, or a DGL partition. Unzip it.")
        return replace(read_graph(found, options, data_dir=data_dir), schema=None)
    except InputError as error:
        raise InputError(str(error).replace(str(inside), str(source.path))) from None
