"""The inputs are read into a `Dataset`, in an order that keeps the future out of every encoder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dgtp_launch.data.account import Account
from dgtp_launch.data.dataset import Dataset, Examples
from dgtp_launch.data.events.edge_columns import encode_edges, past_label_source, past_labels
from dgtp_launch.data.events.examples import read_examples, with_nodes
from dgtp_launch.data.events.keys import read_keys
from dgtp_launch.data.events.timing import Timing, read_timing
from dgtp_launch.data.ingest.edges import read_edges
from dgtp_launch.data.ingest.inputs import Inputs
from dgtp_launch.data.ingest.nodes import read_nodes
from dgtp_launch.data.schema import LABEL_ROLES
from dgtp_launch.data.splits.times import DEFAULT_SHARES
from dgtp_launch.spec.data.dataset import DataOptions, Encoding


def read_dataset(inputs: Inputs, options: DataOptions, account: Account, data_dir: Path | None) -> Dataset:
    keys = read_keys(inputs, account)
    timing = read_timing(inputs, keys, options, account)
    examples = read_examples(inputs, timing, options, account)
    nodes, encoding = read_nodes(inputs, timing, options, account, data_dir)
    if timing.clocks and options.task == "link":  # A split that the links come with is not used.
        options = options.model_copy(update={"split": options.split or DEFAULT_SHARES})
    # The edges come last: they take longest, and most mistakes are among the nodes.
    beside, encoding = _edge_arrays(inputs, timing, examples, encoding, options, account, data_dir)
    unlisted, edges = read_edges(inputs, beside, options, account)
    edges += [key.edges(timing.keys.get(key.triple)) for key in keys]
    examples = with_nodes(examples, inputs, nodes + unlisted)
    if examples and examples.node_type is None and examples.times is not None:
        examples = replace(examples, times=None)  # The edges have them.
    return Dataset(nodes + unlisted, edges, encoding, timing.timeline, examples)


def _edge_arrays(
    inputs: Inputs,
    timing: Timing,
    examples: Examples | None,
    encoding: Encoding,
    options: DataOptions,
    account: Account,
    data_dir: Path | None,
) -> tuple[list[dict[Any, np.ndarray]], Encoding]:
    """What each table of edges has beside its ends, and how that was encoded."""
    trained = options.for_prediction
    by_edges, past = dict(trained.by_edges if trained else {}), trained.past_label if trained else None
    found = []
    for number, edges in enumerate(inputs.edges):
        times = timing.edges.get(number)
        arrays: dict[Any, np.ndarray] = {} if times is None else {"times": times}
        # The names of a plain graph do not count.
        name = ",".join(edges.table.etype) if len(inputs.schema.node_types) > 1 or inputs.edges[1:] else ""
        if edges.is_encoded:
            known = by_edges.get(name, next(iter(by_edges.values()), []) if trained and not name else None)
            known = [] if trained and known is None else known
            fields, by_edges[name] = encode_edges(
                edges, known, timing.fitted_rows(times), options, account, data_dir
            )
            arrays |= fields
        if edges is inputs.labelled_edges:
            arrays["rows"] = np.arange(edges.rows)
            if options.past_labels and examples and examples.targets:
                column = ",".join(edges.table.with_role(*LABEL_ROLES))
                past = past_label_source(column, examples.targets, examples.splits == 0)
            arrays |= past_labels(edges, past, options, account) if past else {}
        found.append(arrays)
    by_edges = {name: sources for name, sources in by_edges.items() if sources}
    return found, encoding.model_copy(update={"by_edges": by_edges, "past_label": past})
