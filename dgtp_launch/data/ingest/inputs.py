"""Inference hands on a complete schema together with the tables that it has opened, so none is read twice."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import cast

from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.dataset import EdgeSet
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.schema import EdgeTable, NodeTable, Schema
from dgtp_launch.data.text_ids import Ids


@dataclass
class NodeInput:
    table: NodeTable
    columns: Columns
    ids: Ids
    is_joined: bool = False
    """Whether a table of edges relies on these ids."""

    @cached_property
    def index(self) -> NodeIndex:
        name = Path(self.columns.origin).name
        return NodeIndex(self.ids, name if self.columns.is_table else f"the rows of {name}")


@dataclass
class EdgeInput:
    table: EdgeTable
    columns: Columns
    origin: str
    """For the reading: where the edges come from."""
    given: EdgeSet | None = None
    """From a file whose edges are numbered already. `columns` has a row for each."""
    is_encoded: bool = False
    """Whether its columns go through the encoders, and are not taken as they stand."""

    @property
    def rows(self) -> int:
        return len(self.given.pairs) if self.given else cast(Table, self.columns).rows


@dataclass
class ExampleInput:
    """The table of --examples. Its `ntype` is that of the nodes which its ids name."""

    table: NodeTable
    columns: Table


@dataclass
class Inputs:
    declared: Schema
    nodes: list[NodeInput]
    edges: list[EdgeInput]
    target: str | None = None
    """The node type whose labels the job predicts."""
    labelled_edges: EdgeInput | None = None
    examples: ExampleInput | None = None

    @property
    def schema(self) -> Schema:
        nodes, edges = (tuple(each.table for each in inputs) for inputs in (self.nodes, self.edges))
        return self.declared.model_copy(update={"node_data": nodes, "edge_data": edges})
