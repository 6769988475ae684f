"""A graph's types of node and of edge. A homogeneous graph has one of each, without names."""

from pydantic import BaseModel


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


class GraphTypes(BaseModel, frozen=True):
    """Arrays name a type or a relation by its place in these lists."""

    node_types: list[NodeType]
    relations: list[Relation]
    target_type: int = 0
    """Whose nodes have labels."""
    target_relations: list[int] = [0]
    """Whose edges are the links to predict. No two are each other's reverse."""

    @classmethod
    def plain(cls, nodes: int, edges: int, feature_width: int) -> "GraphTypes":
        node_type = NodeType(nodes=nodes, feature_width=feature_width)
        return cls(node_types=[node_type], relations=[Relation(edges=edges)])

    @property
    def has_names(self) -> bool:
        """Whether there are types or relations to tell apart, in messages, hashes and exported files."""
        return any(each.name for each in self.node_types) or any(each.name for each in self.relations)

    @property
    def feature_widths(self) -> list[int]:
        return [each.feature_width for each in self.node_types]

    @property
    def edge_width(self) -> int:
        """Of the edges' data: the widest relation's."""
        return max((each.data_width for each in self.relations), default=0)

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
