"""All of a layout's tables of edges, as the edges of each relation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.choices import all_within, qualified
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.links import Edges, by_relation, marked_edges, merged, takes_given_links
from dgtp_launch.data.readers.meaning.nodes import not_ignored
from dgtp_launch.data.readers.tables.edge_doubts import gap_lines, require_one_type, require_true_triples
from dgtp_launch.data.readers.tables.edge_list import EdgeHints, EdgeList
from dgtp_launch.data.readers.tables.ids import NodeIndex, ids_in
from dgtp_launch.data.readers.tables.layout import EdgeFile, Layout
from dgtp_launch.data.typed.sets import Triple
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


class EdgeTables:
    """Their names are known at once, and their rows after `read`."""

    def __init__(
        self,
        layout: Layout,
        indexes: Mapping[str, NodeIndex],
        id_columns: Mapping[str, Sequence[str]],
        options: DataOptions,
    ) -> None:
        """Both mappings are by node type, for those that have a table."""
        self._layout, self._indexes, self._options = layout, dict(indexes), options
        self._id_columns = id_columns
        self._lists: list[tuple[EdgeFile, EdgeList]] = []
        for file in layout.edges:
            source, _, destination = file.declared.etype
            like = self._lists[0][1] if self._lists and file.split else None
            edges = EdgeList(
                file.path, (indexes.get(source), indexes.get(destination)), self._hints(file), like
            )
            self._check_declared(file, edges)
            self._lists.append((file, edges))
        asked = (options.relation or "none").strip().lower() != "none"
        if asked and not any(edges.relation for _, edges in self._lists):
            raise InputError(f"--relation {options.relation} is in no table of edges. Leave it out.")

    def _hints(self, file: EdgeFile) -> EdgeHints:
        declared, options = file.declared, self._options
        source, _, destination = declared.etype

        def named(field: str, ntype: str) -> tuple[str, ...]:
            """Between two types, an end may be named after its own."""
            own = (ntype, f"{ntype}_id", f"{ntype}id", *self._id_columns.get(ntype, ()))
            telling = [name for name in own if names.plain(name) not in names.ID_COLUMNS + names.ROW_NUMBERS]
            return tuple(map(names.plain, (field, *(telling if source != destination else ()))))

        trained = options.trained_types
        return EdgeHints(
            named(declared.src_id_field, source),
            named(declared.dst_id_field, destination),
            self._layout.separator,
            options.relation,
            wants_relations=bool(options.target or file.split or (trained and trained.is_heterogeneous)),
            is_one_relation=declared.names_its_relation,
            ignored=options.ignore,
        )

    def _check_declared(self, file: EdgeFile, edges: EdgeList) -> None:
        """Within one listed type a wrong column shows as unknown ids. Elsewhere it would not."""
        if len(self._layout.node_types) == 1 and self._indexes:
            return
        for key, end in zip(("src_id_field", "dst_id_field"), edges.ends, strict=True):
            name = getattr(file.declared, key)
            if key in file.declared.model_fields_set and names.plain(name) != names.plain(end):
                raise InputError(
                    f"{file.path} has no column {name} for the {key} that meta.yaml names. "
                    f"It has: {names.listed(edges.table.names, 12)}. Correct one."
                )

    def columns(self) -> list[tuple[str, Sequence[str]]]:
        """Each table's, with the name of its relation if meta.yaml gives one."""
        return [(_owner(file), edges.table.names) for file, edges in self._lists]

    def read(self, account: Account) -> tuple[dict[str, np.ndarray], list[Edges]]:
        """Also the ids of the node types that only edges mention."""
        bare = [name for name in self._layout.node_types if name not in self._indexes]
        early = [edges for file, edges in self._lists if set(file.declared.etype[::2]) & set(bare)]
        for edges in early:
            edges.load()
        ids = {name: self._ids_of(name) for name in bare}
        self._indexes |= {name: NodeIndex(own, "the edges") for name, own in ids.items()}
        account.lines += [line for own in ids.values() for line in gap_lines(own)]
        found: dict[Triple, list[Edges]] = {}
        for file, edges in self._lists:
            if edges not in early:
                edges.load()
            for each in self._read(file, edges, account):
                found.setdefault(each.triple, []).append(each)
            edges.table.release()
        account.lines += self._lists[0][1].remarks()
        triples = sorted(found) if len(self._lists) == 1 or self._lists[0][0].split else list(found)
        return ids, [merged(found[triple], account) for triple in triples]

    def _ids_of(self, ntype: str) -> np.ndarray:
        return ids_in(
            [
                (edges.table, end)
                for file, edges in self._lists
                for end, name in zip(edges.ends, file.declared.etype[::2], strict=True)
                if name == ntype
            ]
        )

    def _read(self, file: EdgeFile, edges: EdgeList, account: Account) -> list[Edges]:
        source, name, destination = file.declared.etype
        table, options, own = edges.table, self._options, Account()
        pairs = edges.numbered([self._indexes[source], self._indexes[destination]])
        if relations := edges.relations():
            pairs = np.column_stack([pairs, relations.codes.astype(pairs.dtype)])
        ignore = all_within(options.ignore, _owner(file), table.names)
        others = [column for column in table.names if column not in edges.columns]
        free = not_ignored(others, options.model_copy(update={"ignore": ignore}))
        if not self._layout.nodes and not file.declared.names_its_relation:
            require_one_type(edges, pairs, free)
        require_true_triples(edges, free)
        own.unused += [column for column in others if column not in free]
        if not file.is_negative:
            found = marked_edges(pairs, edges.origin, table, free, options, own, file.split)
        elif file.split and takes_given_links(options):
            found = Edges(pairs[:0], "", negatives={file.split: pairs})
        else:
            account.unused.append(file.path.name)
            return []
        if file.split:
            found.split_origin = "from the data set's files"
            found.origin = found.origin and (edges.origin if file.split == "train" else file.path.name)
        several = len(self._layout.edges) > 1 and not file.split
        account.lines += [
            f"{file.path.name}: {line}" if several or file.split else line for line in own.lines
        ]
        account.unused += [qualified(name if several else "", column) for column in own.unused]
        found = replace(found, triple=(source, name, destination))
        return (
            by_relation(found, relations.words) if relations and len(pairs) else [_without_relations(found)]
        )


def _without_relations(edges: Edges) -> Edges:
    return replace(edges, pairs=edges.pairs[:, :2])


def _owner(file: EdgeFile) -> str:
    return file.declared.etype[1] if file.declared.names_its_relation else ""
