"""A schema says what the columns of a graph's tables mean. It is DGL's meta.yaml, with more keys.

Flags, a file and inference all fill one in. Once it is complete, no later step guesses.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from dgtp_launch.data import names
from dgtp_launch.spec.data.dataset import DataOptions, Split
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.files.job_values import Names, Spellings
from dgtp_launch.spec.files.yamlfile import AnyCase, UserModel, place_in

ONLY_TYPE = "node"
ONLY_RELATION = "edge"
"""The names where the data gives none."""
ROW_NUMBERS = "(row numbers)"
"""As a `node_id_field`."""
END_KEYS = ("src_id_field", "dst_id_field")
SEPARATOR_NAMES = {"\t": "tab", " ": "space"}
_DGL_TYPE, _DGL_RELATION = "_V", "_E"

Role = Literal[
    "ignore",
    "numbers",
    "categories",
    "tags",
    "hashed",
    "text",
    "dates",
    "label",
    "multilabel",
    "split",
    "train",
    "valid",
    "test",
    "is_edge",
]
FEATURE_ROLES = ("numbers", "categories", "tags", "hashed", "text", "dates")
LABEL_ROLES = ("label", "multilabel")
SPLIT_ROLES = ("split", "train", "valid", "test")
NODE_ROLES = ("ignore", *FEATURE_ROLES, *LABEL_ROLES, *SPLIT_ROLES)
EDGE_ROLES = ("ignore", *FEATURE_ROLES, *LABEL_ROLES, "is_edge", *SPLIT_ROLES)
ScaleChoice = Literal["auto", "standard", "size", "ranks", "off"]
_ROLES_WITH = {"scale": ("numbers",), "width": ("hashed", "text"), "model": ("text",)}


def _separator(value: Any) -> str:
    text = SEPARATOR_NAMES.get(str(value).replace("\\t", "\t"), str(value).lower())
    if text not in SEPARATOR_NAMES.values() and (len(text) != 1 or not text.isascii() or text in '"\r\n\0'):
        raise ValueError('is not one character. Write, for example, ",", ";", tab or space.')
    return text


class Column(UserModel):
    role: Role
    missing: Spellings | None = None
    scale: Annotated[ScaleChoice | None, AnyCase] = None
    width: int | None = Field(None, ge=1, le=65536)
    """How many features the hashes are spread over."""
    model: str | None = Field(None, min_length=1)
    """A sentence model, in place of hashes."""

    @model_validator(mode="after")
    def _fits_the_role(self) -> "Column":
        for key, roles in _ROLES_WITH.items():
            if getattr(self, key) is not None and self.role not in roles:
                raise ValueError(f"has a {key}, which is for the role {' or '.join(roles)}. Remove it.")
        if self.model and self.width:
            raise ValueError("has a width and a model, which decides its own width. Remove one.")
        return self

    @model_validator(mode="before")
    @classmethod
    def _from_a_role(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Column) else {"role": value}

    @field_validator("role", mode="before")
    @classmethod
    def _known(cls, value: Any) -> str:
        if (role := str(value).strip().lower()) not in get_args(Role):
            raise ValueError(f"is no role. {suggestion(role, get_args(Role))}")
        return role


class _Located(UserModel):
    """This is a part of a schema that knows its lines in the file, if it came from one."""

    _file: Path | None = PrivateAttr(None)
    _keys: tuple[object, ...] = PrivateAttr(())

    def locate(self, file: Path, *keys: object) -> None:
        self._file, self._keys = file, keys

    def declares(self, key: str) -> bool:
        return key in self.model_fields_set

    def error(self, problem: str, *keys: object) -> InputError:
        return InputError(
            f"{place_in(self._file, [*self._keys, *keys])}: {problem}" if self._file else problem
        )


class TableSchema(_Located):
    file_name: str
    separator: Annotated[str, BeforeValidator(_separator)] | None = None
    first_row: Annotated[Literal["header", "data", "counts"], AnyCase] | None = None
    graph_id_field: str = "graph_id"
    time_field: str | None = None
    """A column of times, or a foreign key whose row has the time."""
    time_format: str | None = None
    columns: dict[str, Column] = {}
    """By name or pattern. Once they are complete: by name, with the features in their order."""
    _evidence: dict[str, str] = PrivateAttr({})

    @property
    def evidence(self) -> dict[str, str]:
        """Why inference chose what it did, by key or by column."""
        return self._evidence

    def explain(self, reasons: dict[str, str]) -> None:
        self._evidence = self._evidence | reasons

    def with_role(self, *roles: str) -> list[str]:
        return [name for name, column in self.columns.items() if column.role in roles]


class NodeTable(TableSchema):
    file_name: str = "nodes.csv"
    ntype: str = ""
    node_id_field: str = "node_id"
    foreign_keys: dict[str, str] = {}
    """For each such column, the node type whose ids it holds."""
    feature_files: Names = []
    split_files: dict[Split, str] = {}


class EdgeTable(TableSchema):
    file_name: str = "edges.csv"
    etype: tuple[str, ...] = ()
    src_id_field: str = "src_id"
    dst_id_field: str = "dst_id"
    relation_field: str | None = None
    split: Annotated[Split, AnyCase] | None = None
    """Where the whole file is one split."""
    negatives: bool = False
    """Whether its pairs are no edges."""
    _has_own_etype: bool = PrivateAttr(False)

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

    @property
    def names_its_types(self) -> bool:
        return self._has_own_etype or self.names_its_relation


class Schema(_Located):
    version: str = ""
    dataset_name: str = ""
    separator: str = ","
    """Tried first, for a table that does not name its own."""
    missing: Spellings | None = None
    graph_file: str | None = None
    """One file that holds the whole graph, in place of each table's."""
    node_data: tuple[NodeTable, ...] = (NodeTable(),)
    edge_data: tuple[EdgeTable, ...] = (EdgeTable(),)
    graph_data: object = None

    @property
    def is_dgls(self) -> bool:
        """Whether it is a meta.yaml with none of the keys that DGL lacks."""
        is_meta = self._file is not None and self._file.name.lower() == "meta.yaml"
        return is_meta and not any(
            each.columns or each.first_row for each in (*self.node_data, *self.edge_data)
        )

    @property
    def has_keys(self) -> bool:
        return any(each.foreign_keys for each in self.node_data)

    @property
    def node_types(self) -> list[str]:
        """Those with a table, and then those that only edges mention."""
        mentioned = (name for each in self.edge_data for name in each.etype[::2])
        return list(dict.fromkeys([*(each.ntype for each in self.node_data), *mentioned]))


def as_trained(
    schema: Schema, options: DataOptions
) -> tuple[Schema, dict[str, NodeTable], dict[tuple[str, ...], EdgeTable]]:
    """With the spellings of a missing value that apply, and the tables of training by their types."""
    trained = Schema.model_validate(options.trained_schema or {"node_data": [], "edge_data": []})
    missing = next(
        (each for each in (options.missing, schema.missing, trained.missing) if each is not None), None
    )
    nodes, edges = (
        {each.ntype: each for each in trained.node_data},
        {each.etype: each for each in trained.edge_data},
    )
    if len(nodes) == len(edges) == len(schema.node_types) == 1:  # The names of a plain graph do not count.
        nodes = dict.fromkeys(schema.node_types, trained.node_data[0])
        edges = dict.fromkeys((each.etype for each in schema.edge_data), trained.edge_data[0])
    return schema.model_copy(update={"missing": missing}), nodes, edges


def with_types(schema: Schema) -> Schema:
    """With an `ntype` for each table of nodes, and an `etype` of three words for each of edges."""
    if schema.has_keys and not schema.declares("edge_data"):
        schema = schema.model_copy(update={"edge_data": ()})
    if not schema.edge_data and not schema.has_keys:
        raise schema.error("no file of edges is listed. Add one under edge_data.", "edge_data")
    whole = [table.etype for table in schema.edge_data if len(table.etype) == 3 and all(table.etype)]
    mentioned = list(dict.fromkeys(name for etype in whole for name in etype[::2]))
    only = None
    if len(schema.node_data) <= 1 and len(mentioned) <= 1 and not schema.has_keys:
        only = next(filter(None, [*mentioned, *(table.ntype for table in schema.node_data)]), ONLY_TYPE)

    def ntype(table: NodeTable) -> str:
        if name := only or table.ntype or (_DGL_TYPE in mentioned and _DGL_TYPE):
            return name
        if schema.has_keys:
            return Path(table.file_name).name.partition(".")[0]
        raise table.error(
            f"{table.file_name} has no ntype, and the graph has several node types. List it under "
            f"node_data with its type, such as `ntype: {mentioned[0] if mentioned else 'user'}`."
        )

    def etype(table: EdgeTable) -> tuple[str, ...]:
        if table.etype in whole:
            return table.etype
        # `[user rates movie]` and `[user, movie]` mean two types, which must not become one.
        words = set(" ".join(table.etype).replace(",", " ").split())
        is_one_type = len(words) <= 1 or words == {only} or (schema.node_data and only not in words)
        if only and is_one_type and len(table.etype) == 1 and table.etype[0]:
            return only, table.etype[0], only
        if only and is_one_type and len(schema.edge_data) == 1:
            return only, ONLY_RELATION, only
        raise table.error(
            f"{table.file_name} needs an etype of three words: the type of its sources, its "
            "relation and the type of its destinations. Write, for example, `etype: [user, rates, movie]`.",
            "etype",
        )

    nodes = tuple(table.model_copy(update={"ntype": ntype(table)}) for table in schema.node_data)
    edges = tuple(table.model_copy(update={"etype": etype(table)}) for table in schema.edge_data)
    for table, declared in zip(edges, schema.edge_data, strict=True):
        table._has_own_etype = declared.etype in whole and declared.etype[1] != _DGL_RELATION
    _check_types(nodes, edges)
    return schema.model_copy(update={"node_data": nodes, "edge_data": edges})


def _check_types(nodes: Sequence[NodeTable], edges: Sequence[EdgeTable]) -> None:
    """A slip in a type's name would pass for a type that only edges mention."""
    listed = [table.ntype for table in nodes]
    mentioned = {name: table for table in edges for name in table.etype[::2]}
    unlisted = [name for name in mentioned if name not in listed]
    for number, table in enumerate(nodes):
        if table.ntype in listed[:number]:
            problem = (
                f"there are several files for the node type {table.ntype}. Join them, or give a pattern."
            )
            raise table.error(problem, "ntype")
        for column, other in table.foreign_keys.items():
            if other not in listed:
                problem = (
                    f"{column} points to {other}, which is no table's ntype. {suggestion(other, listed)}"
                )
                raise table.error(problem, "foreign_keys", column)
        is_keyed = table.foreign_keys or any(table.ntype in each.foreign_keys.values() for each in nodes)
        if unlisted and table.ntype not in mentioned and not is_keyed:
            raise table.error(
                f"no etype mentions the ntype {table.ntype}, and there is no table for "
                f"{names.listed(unlisted)}. Spell each type alike in both. "
                f"{suggestion(table.ntype, unlisted)}",
                "ntype",
            )
    for name in unlisted:
        for other in mentioned:
            if other != name and other.lower().removesuffix("s") == name.lower().removesuffix("s"):
                raise mentioned[name].error(
                    f"there are the node types {name} and {other}. Spell one type alike everywhere, or name "
                    "two more differently.",
                    "etype",
                )
