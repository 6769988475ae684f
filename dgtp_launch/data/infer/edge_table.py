"""A list of edges is opened here, with a header or without, and its ends and its relations are found."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer import edge_content, first_row
from dgtp_launch.data.infer.choices import (
    declared_column,
    expecting,
    ignored,
    one_column,
    require_matches,
    text_facts,
)
from dgtp_launch.data.infer.ends import EndEvidence
from dgtp_launch.data.ingest.index import NodeIndex
from dgtp_launch.data.ingest.inputs import EdgeInput
from dgtp_launch.data.schema import END_KEYS, EdgeTable, Schema
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.data.sources.header import is_number
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

_NOT_ENDS = (
    *(*names.ROW_NUMBERS, *names.EDGE_LABELS[:-1], *names.EDGE_IDS[:3], "graph_id"),
    *("weight", "score", "type", ":type", "relation", "time", "timestamp"),
)
_ROWS_JUDGED, _ROWS_GLANCED = 50_000, 200
_FROM_PANDAS = ["", "0", "1"]
_FIX = "Choose the ends with --source and --destination."


class EdgeList:
    relation: str | None
    ends: list[str]

    def __init__(
        self,
        declared: EdgeTable,
        schema: Schema,
        indexes: Sequence[NodeIndex | None],
        options: DataOptions,
        *,
        id_columns: Sequence[str] = ("", ""),
        earlier: EdgeTable | None = None,
        like: "EdgeList | None" = None,
        wants_relations: bool = False,
    ) -> None:
        """`indexes` and `id_columns` are of the two ends' node tables, where there are such.

        `earlier` is the table that a model was trained on, and `like` another file of the same list.
        """
        self._declared, self._schema, self._indexes, self._options = declared, schema, indexes, options
        self.account, self._why = Account(), dict[str, str]()
        self._usual = [self._usual_names(end, id_columns[end]) for end in (0, 1)]
        # Beside labelled edges, a column such as `type` is a feature, which the label's decoder needs too.
        self._wants_relations = wants_relations or not (any(indexes) or options.edge_label)
        self._wish = options.relation if options.relation is not None else declared.relation_field
        self.table = self._open(Path(declared.file_name), like)
        self._ignored = ignored(
            self.table.names, declared.etype[1] if declared.names_its_relation else "", options
        )
        self._fixed = [self._fixed_end(end, earlier) for end in (0, 1)]
        if like and not any(self._fixed):
            self.relation, self.ends = like.relation, like.ends
            if lacking := [
                name for name in (*like.ends, like.relation) if name and name not in self.table.names
            ]:
                raise InputError(
                    f"{self.table.path} has no {lacking[0]}, as {like.table.path.name} has. Give both the "
                    "same columns."
                )
            return
        is_as_trained = earlier and (earlier.relation_field in self.table.names or all(self._fixed))
        if self._wish is None and earlier and is_as_trained:
            self._wish = earlier.relation_field
        self.relation = self._relation_column()
        self.ends = self._ends(self.relation)
        self._check_ends()
        self.relation = None if self.relation in self._ignored else self.relation
        self.account.lines += self._remarks()

    def as_input(self) -> EdgeInput:
        source, destination = (names.listed([self.table.repeated.get(end, end)]) for end in self.ends)
        is_usual = self.ends == self.table.names[:2] and not self.relation
        how = f"{source} and {destination}" if self.table.has_header else "no header"
        how += "" if self.table.has_header or is_usual else f": from {source} to {destination}"
        how += f", with the relation in {names.listed([self.relation])}" if self.relation else ""
        found = dict(zip(END_KEYS, self.ends, strict=True)) | {"relation_field": self.relation or "none"}
        table = self._declared.model_copy(update=text_facts(self.table) | found)
        table.explain(self._why)
        return EdgeInput(table, self.table, f"{self.table.path.name} ({how})")

    def _usual_names(self, end: int, id_column: str) -> tuple[str, ...]:
        """Between two types, an end may be named after its own."""
        ntype, flag = self._declared.etype[2 * end], (self._options.source, self._options.destination)[end]
        own = (
            (ntype, f"{ntype}_id", f"{ntype}id", id_column) if len(set(self._declared.etype[::2])) > 1 else ()
        )
        telling = [name for name in own if names.plain(name) not in names.ID_COLUMNS + names.ROW_NUMBERS]
        wanted = (*filter(None, [flag]), getattr(self._declared, END_KEYS[end]), *telling)
        return (*map(names.plain, wanted), *(names.SOURCES, names.DESTINATIONS)[end])

    def _open(self, path: Path, like: "EdgeList | None") -> Table:
        def expected(unless_proved: bool) -> Expected:
            def is_data(cells: list[str]) -> bool:
                is_presumed = unless_proved and len(cells) > 1
                return cells[:3] != _FROM_PANDAS and (is_presumed or any(map(self._is_id, cells[:2])))

            return expecting(Expected(self._is_header, is_data, "edges"), self._declared, self._schema)

        table = Table(path, expected(not like.table.has_header if like else not any(self._indexes)))
        if self._declared.first_row or not table.file.first_row:
            return table
        if not self._options.as_format_2:
            first_row.refuse_matrix(table)
            if counted := first_row.after_counts(table, expected(True), self.account):
                self._why["first_row"] = "it gives the number of rows"
                return counted
        is_settled = table.has_header or like or any(self._indexes) or first_row.is_an_edge(table)
        return table if is_settled else Table(path, expected(unless_proved=False))

    def _is_id(self, cell: str) -> bool:
        return is_number(cell) or any(index.known([cell])[0] for index in self._indexes if index)

    def _is_header(self, cells: list[str]) -> bool:
        is_triple = _relation_names(cells) and _both(names.HEADS, names.TAILS, cells)
        return bool(is_triple or _both(self._usual[0], self._usual[1], cells))

    def _fixed_end(self, end: int, earlier: EdgeTable | None) -> str | None:
        """What a flag, the schema or training says."""
        key, flag, present = END_KEYS[end], ("source", "destination")[end], self.table.names
        if wish := getattr(self._options, flag):
            if (name := one_column(wish, present)) is not None:
                self._why[key] = f"as --{flag} says"
                return name
            if len(self._schema.edge_data) == 1:
                require_matches(f"--{flag}", [wish], [("", present)])
        if self._declared.declares(key):
            try:
                return declared_column(self._declared, key, self.table)
            except InputError as error:
                # In DGL's own file, among listed nodes of one type, a wrong column shows as unknown ids.
                if not self._schema.is_dgls or len(self._schema.node_types) > 1 or not all(self._indexes):
                    raise
                self.account.warnings.append(str(error))
        is_alike = (
            earlier and all(getattr(earlier, each) in present for each in END_KEYS) and self.table.has_header
        )
        return getattr(earlier, key) if is_alike else None

    @cached_property
    def _named_ends(self) -> list[str]:
        """Both, where their names or the user tell them."""
        free = [name for name in self.table.names if name not in (*self._fixed, self._options.edge_label)]
        found = [
            fixed if fixed is not None else names.find(usual, free)
            for fixed, usual in zip(self._fixed, self._usual, strict=True)
        ]
        return [] if None in found or found[0] == found[1] else list(map(str, found))

    @cached_property
    def _candidates(self) -> list[str]:
        """The columns whose names and declared roles leave open that they are ends."""
        free = [n for n in self.table.names if names.plain(n) not in _NOT_ENDS and not names.is_split(n)]
        flagged = (self._options.edge_label, self._options.time)
        free = [
            n for n in free if not any(wish and one_column(wish, self.table.names) == n for wish in flagged)
        ]
        if not self.table.has_header or self._options.as_format_2:
            return free
        left = [name for name in free if name not in self._ignored and name not in self._declared.columns]
        return left if len(left) > 1 else free

    @cached_property
    def _evidence(self) -> EndEvidence:
        return EndEvidence(self.table, self._candidates, self._indexes)

    @cached_property
    def _possible_ends(self) -> list[str]:
        free = self._candidates
        if len(free) < 3 or self._named_ends or any(self._fixed) or self._options.as_format_2:
            return free
        no_ends = self._evidence.no_ends()
        self._why |= {f"columns.{name}": f"it {why}" for name, why in no_ends.items()}
        self.account.lines += [
            f"{names.listed([name])} {why}, so it is not an edge's end." for name, why in no_ends.items()
        ]
        return [name for name in free if name not in no_ends]

    @cached_property
    def _usual_relation(self) -> str | None:
        """The column with a usual name for relations, if it holds such."""
        free = [
            name for name in self.table.names if name not in (*self._named_ends, self._options.edge_label)
        ]
        for name in _relation_names(free, self.table.names) if len(self.table.names) > 2 else ():
            if edge_content.may_be_relations(*self.table.sample([name], _ROWS_JUDGED)):
                return name
        return None

    def _relation_column(self) -> str | None:
        has_nodes = any(self._indexes)
        if self._wish is not None:
            return self._asked_for(self._wish.strip())
        if self._declared.names_its_relation:
            return None
        if (usual := self._usual_relation) and usual not in self._declared.columns:
            return usual if self._wants_relations or usual in self._ends(None) else None
        if len(free := self._possible_ends) < 3 or self._named_ends or any(self._fixed):
            return None
        cells = self.table.sample(free[:3], _ROWS_GLANCED if has_nodes else _ROWS_JUDGED)
        form = self._form_by_ids(*cells[1:]) if has_nodes else edge_content.form_of(*cells)
        if form is None and not self.table.has_header:
            second, third = (self.table.names.index(name) + 1 for name in free[1:3])
            raise InputError(
                f"{self.table.path} has no header, and a row such as {' '.join(c[0][:40] for c in cells)!r} "
                f"could be read in several ways. Add --relation {second} for `head relation tail`, "
                f"--relation {third} for `source target relation`, or --relation none for `source target "
                "weight`."
            )
        if form == "triple":
            return free[1]
        is_last = form == "relation last" and self._wants_relations and not self.table.has_header
        return free[2] if is_last else None

    def _form_by_ids(self, second: list[str], third: list[str]) -> edge_content.Form:
        index = self._indexes[1]
        if index and not index.known(second[:20]).any() and index.known(third[:20]).any():
            return "triple"
        return "relation last" if edge_content.are_relation_names(third) else "pair"

    def _asked_for(self, wish: str) -> str | None:
        present = self.table.names
        if wish.lower() == "none" and wish not in present:
            return None
        if self._options.relation is None and self._declared.relation_field:
            return declared_column(self._declared, "relation_field", self.table)
        if (name := one_column(wish, present)) is not None and len(present) > 2:
            return name
        if self._declared.names_its_relation:
            return None
        raise InputError(
            f"--relation {wish} does not name one column of {self.table.path} beside an edge's two ends. "
            f"It has: {names.listed(present, 20)}. Give a name, or a number from 1."
        )

    def _ends(self, relation: str | None) -> list[str]:
        present = [name for name in self.table.names if name != relation]
        if self._named_ends and (relation not in self._named_ends or all(self._fixed)):
            return self._named_ends
        if relation and not any(self._fixed) and (ends := _both(names.HEADS, names.TAILS, present)):
            return ends
        free = [
            name
            for name in (present if len(present) == 2 else self._possible_ends)
            if name not in (relation, *self._fixed)
        ]
        if any(self._fixed):
            fixed = str(self._fixed[0] or self._fixed[1])
            free.sort(key=lambda name: -self._evidence.affinity(name, fixed))
        ends = [
            fixed if fixed is not None else free.pop(0) for fixed in self._fixed if fixed is not None or free
        ]
        if len(ends) < 2:
            raise InputError(
                f"{self.table.path} has no two columns of node ids. It has: {names.listed(present)}. "
                "Write two ids a row, under the names source and target."
            )
        backwards = names.plain(ends[0]) in self._usual[1] or names.plain(ends[1]) in self._usual[0]
        return ends[::-1] if backwards and not any(self._fixed) else ends

    def _check_ends(self) -> None:
        if len({*self.ends, self.relation}) < 3:
            problem = f"A column of {self.table.path} is two of the source, the destination and the relation."
            raise self._declared.error(f"{problem} Choose different ones.", END_KEYS[1])
        is_named = self.ends == self._named_ends or self.ends == _both(
            names.HEADS, names.TAILS, self.table.names
        )
        for key in END_KEYS:
            self._why.setdefault(
                key, "by its name" if is_named else "one of the first two columns that hold ids"
            )
        others = [
            name for name in self._possible_ends if name not in (*self.ends, self.relation, *self._ignored)
        ]
        if is_named or any(self._fixed) or self._options.as_format_2 or not others:
            return
        if doubt := self._evidence.doubt(self.ends, others):
            if doubt[0]:
                raise InputError(f"{self.table.path}: {doubt[1]}. {_FIX}")
            self.account.warnings.append(
                f"{self.table.path.name}: the ends are taken from {' and '.join(self.ends)}, but {doubt[1]}. "
                f"{_FIX}"
            )

    def _remarks(self) -> list[str]:
        """On a column that may hold relations, and is not read so."""
        table, is_decided = self.table, self._wish is not None or self._declared.names_its_relation
        is_decided |= bool(self._options.edge_label)
        if self.relation or is_decided or len(table.names) < 3:
            return []
        if (name := self._usual_relation) and name not in self._ignored:
            return [f"All edges are one relation. For one per value of {name}, add --relation {name}."]
        if table.has_header or self.ends != table.names[:2] or self._ignored & set(table.names[1:3]):
            return []
        line = "The ends are the first two columns. If column 2 or 3 names relations, add --relation 2 or 3."
        return [line] if edge_content.may_be_relations(*table.sample(table.names[2:3], 100)) else []


def _relation_names(cells: Sequence[str], header: Sequence[str] = ()) -> list[str]:
    is_triple = _both(names.HEADS, names.TAILS, header or cells)
    return names.find_all((*names.RELATIONS, *(names.SHORT_RELATIONS if is_triple else ()), ":label"), cells)


def _both(sources: Sequence[str], destinations: Sequence[str], cells: Sequence[str]) -> list[str]:
    source, destination = names.find(sources, cells), names.find(destinations, cells)
    return [source, destination] if source and destination and source != destination else []
