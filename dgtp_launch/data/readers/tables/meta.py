"""DGL's meta.yaml, and the node type or relation that it gives each table."""

from pathlib import Path

from pydantic import field_validator

from dgtp_launch.data.readers import names
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.files.yamlfile import UserModel

ONLY_TYPE = "node"
ONLY_RELATION = "edge"
"""The names where the data gives none."""
_DGL_TYPE, _DGL_RELATION = "_V", "_E"


class NodeTable(UserModel):
    file_name: str = "nodes.csv"
    ntype: str = ""
    graph_id_field: str = "graph_id"
    node_id_field: str = "node_id"


class EdgeTable(UserModel):
    file_name: str = "edges.csv"
    etype: tuple[str, ...] = ()
    graph_id_field: str = "graph_id"
    src_id_field: str = "src_id"
    dst_id_field: str = "dst_id"

    @field_validator("etype", mode="before")
    @classmethod
    def _as_words(cls, value: object) -> object:
        """Also `user, rates, movie`, with Python's parentheses or none."""
        if isinstance(value, str):
            return [word.strip(" '\"") for word in value.strip().strip("()").split(",")]
        return value

    @property
    def names_its_relation(self) -> bool:
        return self.etype[1] not in (ONLY_RELATION, _DGL_RELATION)


class Meta(UserModel):
    version: str = ""
    dataset_name: str = ""
    separator: str = ","
    node_data: tuple[NodeTable, ...] = (NodeTable(),)
    edge_data: tuple[EdgeTable, ...] = (EdgeTable(),)
    graph_data: object = None


def with_types(meta: Meta, origin: Path) -> Meta:
    """With an `ntype` for each table of nodes, and an `etype` of three words for each of edges."""
    if not meta.edge_data:
        raise InputError(f"{origin} lists no file of edges. Add one under edge_data.")
    whole = [table.etype for table in meta.edge_data if len(table.etype) == 3 and all(table.etype)]
    mentioned = list(dict.fromkeys(name for etype in whole for name in etype[::2]))
    only = None
    if len(meta.node_data) <= 1 and len(mentioned) <= 1:
        only = next(filter(None, [*mentioned, *(table.ntype for table in meta.node_data)]), ONLY_TYPE)

    def ntype(table: NodeTable) -> str:
        if name := only or table.ntype or (_DGL_TYPE in mentioned and _DGL_TYPE):
            return name
        raise InputError(
            f"{origin}: {table.file_name} has no ntype, and the graph has several node types. List it under "
            f"node_data with its type, such as `ntype: {mentioned[0] if mentioned else 'user'}`."
        )

    def etype(table: EdgeTable) -> tuple[str, ...]:
        if table.etype in whole:
            return table.etype
        # `[user rates movie]` and `[user, movie]` mean two types, which must not become one.
        words = set(" ".join(table.etype).replace(",", " ").split())
        is_one_type = len(words) <= 1 or words == {only} or (meta.node_data and only not in words)
        if only and is_one_type and len(table.etype) == 1 and table.etype[0]:
            return only, table.etype[0], only
        if only and is_one_type and len(meta.edge_data) == 1:
            return only, ONLY_RELATION, only
        raise InputError(
            f"{origin}: {table.file_name} needs an etype of three words: the type of its sources, its "
            "relation and the type of its destinations. Write, for example, `etype: [user, rates, movie]`."
        )

    nodes = tuple(table.model_copy(update={"ntype": ntype(table)}) for table in meta.node_data)
    edges = tuple(table.model_copy(update={"etype": etype(table)}) for table in meta.edge_data)
    _check_types([table.ntype for table in nodes], [only] if only else mentioned, origin)
    return meta.model_copy(update={"node_data": nodes, "edge_data": edges})


def _check_types(listed: list[str], mentioned: list[str], origin: Path) -> None:
    """A slip in a type's name would pass for a type that only edges mention."""
    for name in listed:
        if listed.count(name) > 1:
            raise InputError(f"{origin} lists several files for the node type {name}. Join them into one.")
    unlisted = [name for name in mentioned if name not in listed]
    if unlisted and (unmentioned := [name for name in listed if name not in mentioned]):
        raise InputError(
            f"{origin}: no etype mentions the ntype {unmentioned[0]}, and there is no table for "
            f"{names.listed(unlisted)}. Spell each type alike in both. {suggestion(unmentioned[0], unlisted)}"
        )
    for name in unlisted:
        for other in mentioned:
            if other != name and other.lower().removesuffix("s") == name.lower().removesuffix("s"):
                raise InputError(
                    f"{origin} has the node types {name} and {other}. Spell one type alike everywhere, or "
                    "name two more differently."
                )
