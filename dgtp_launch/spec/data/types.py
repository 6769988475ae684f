"""A graph's types of node and of edge. A homogeneous graph has one of each, without names."""

from typing import Literal

from pydantic import BaseModel

TICKS = 1_000_000
"""Times are int64, with this many to a second since 1970, or to a unit of the user's own clock."""
TIMELESS, NEVER = -(1 << 62), 1 << 62
"""The times of what every example sees, and of what none does."""


class NodeType(BaseModel, frozen=True):
    name: str = ""
    nodes: int
    feature_width: int
    """0 for nodes without features."""
    integer_ids: bool = False
    """Whether its ids are whole numbers that are stored as text, since another type's are text."""


class EdgeField(BaseModel, frozen=True):
    """A column or array of the user's, as some consecutive columns of the edges' `float32` data."""

    name: str
    width: int = 1
    is_weight: bool = False
    is_integer: bool = False
    """Whether the user's values are whole numbers, all of which `float32` holds exactly."""
    is_made: bool = False
    """Whether it is `AGE` or `REVERSED`, which come first and are not in the user's data."""
    is_past_label: bool = False
    """Whether it holds the edge's label, which only later examples may see."""


AGE = EdgeField(name="age", is_made=True)
"""log(1 + seconds or units from the edge to the example), or 0 for a timeless edge. A store fills it in."""
REVERSED = EdgeField(name="reversed", is_made=True)
"""1 where a graph's only relation holds an edge the other way round than it was listed."""


class Timeline(BaseModel, frozen=True):
    """A graph that has one is sampled as it was before each example's time."""

    is_calendar: bool
    end: int
    """Just after its last time: "now"."""
    starts: list[int] = []
    """Where a split by time begins validation, begins the test, and ends."""


class Relation(BaseModel, frozen=True):
    """Its ends are numbers of node types. Messages flow from the source to the destination."""

    source: int = 0
    name: str = ""
    destination: int = 0
    edges: int = 0
    reverse: int | None = None
    """The relation that has the same edges the other way round. That may be this one."""
    is_added: bool = False
    """Whether it was made as another's reverse, and is not in the user's data."""
    fields: list[EdgeField] = []
    """In the order of their columns, from the first. Any columns after them are zero."""
    echoes: list[tuple[int, bool]] = []
    """The relations that are mostly this one's copy, or with True its reverse, besides `reverse`."""

    @property
    def data_width(self) -> int:
        return sum(field.width for field in self.fields)


def edges_are_events(timeline: Timeline | None, listed: object) -> bool:
    """Whether each row of edges has a time or a label of its own, so that repeats stay apart."""
    return timeline is not None or listed == "edges"


class GraphTypes(BaseModel, frozen=True):
    """Arrays name a type or a relation by its place in these lists."""

    node_types: list[NodeType]
    relations: list[Relation]
    target_type: int = 0
    """Whose nodes have labels."""
    target_relations: list[int] = [0]
    """Whose edges are the links to predict. No two are each other's reverse."""
    timeline: Timeline | None = None
    listed: Literal["nodes", "edges"] | None = None
    """What has labels, where the examples are rows that may share a node. Edges are of `target_relations`."""

    @classmethod
    def plain(cls, nodes: int, edges: int, feature_width: int) -> "GraphTypes":
        node_type = NodeType(nodes=nodes, feature_width=feature_width)
        return cls(node_types=[node_type], relations=[Relation(edges=edges)])

    @property
    def has_names(self) -> bool:
        """Whether there are types or relations to tell apart, in messages, hashes and exported files."""
        return any(each.name for each in self.node_types) or any(each.name for each in self.relations)

    @property
    def has_events(self) -> bool:
        """Whether the graph has times or listed examples."""
        return bool(self.timeline or self.listed)

    @property
    def edges_are_events(self) -> bool:
        return edges_are_events(self.timeline, self.listed)

    @property
    def is_plain(self) -> bool:
        """Whether it says nothing that changes how a newer graph is read."""
        return not (self.has_names or self.edge_width or self.has_events)

    @property
    def example_width(self) -> int:
        """Of a labelled edge's own columns."""
        fields = self.relations[self.target_relations[0]].fields if self.listed == "edges" else []
        return sum(each.width for each in fields if not (each.is_made or each.is_past_label))

    @property
    def feature_widths(self) -> list[int]:
        return [each.feature_width for each in self.node_types]

    @property
    def edge_width(self) -> int:
        """Of the edges' data: the widest relation's."""
        return max((each.data_width for each in self.relations), default=0)

    def seen_before(self, split: str | None = None) -> int | None:
        """Under time: when validation or the test begins, and without a split, now."""
        if not self.timeline:
            return None
        return self.timeline.starts[split == "test"] if split else self.timeline.end

    def giveaways(self, relation: int) -> list[tuple[int, bool]]:
        """Where else a link of `relation` shows: each a relation, with True if its ends are swapped there."""
        found = self.relations[relation]
        # A relation without a name is its graph's only one, and a link there is hidden both ways.
        reverse = found.reverse if found.name else relation
        return ([] if reverse is None else [(reverse, True)]) + found.echoes

    def triple(self, relation: int) -> tuple[str, str, str]:
        """As DGL and PyG name it."""
        found = self.relations[relation]
        return self.node_types[found.source].name, found.name, self.node_types[found.destination].name
