"""Each column of nodes gets its role here: from the flags, else the schema, else its name and values."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.base import Columns, Words
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.encoders.features import MAX_CATEGORIES
from dgtp_launch.data.graph.targets import target_node_type
from dgtp_launch.data.infer import evidence, roles
from dgtp_launch.data.infer.choices import declared_column, declared_columns, ignored, require_matches, within
from dgtp_launch.data.ingest.inputs import NodeInput
from dgtp_launch.data.schema import FEATURE_ROLES, LABEL_ROLES, SPLIT_ROLES, Column, NodeTable, Role
from dgtp_launch.spec.data.dataset import DataOptions, FeatureSource
from dgtp_launch.spec.errors import InputError


def assign_roles(
    nodes: Sequence[NodeInput],
    types: Sequence[str],
    earlier: Mapping[str, NodeTable],
    options: DataOptions,
    account: Account,
    taken: Sequence[str] = (),
) -> str | None:
    """Complete each table, and name the type whose labels are predicted. `taken` are arrays of edges."""
    several = len(types) > 1 or bool(options.for_prediction and options.for_prediction.by_type)
    if several or not nodes:
        _check_flags(nodes, options)
    choosers = {
        each.table.ntype: _Chooser(each, earlier.get(each.table.ntype), options, several, taken)
        for each in nodes
    }
    target = target_node_type(types, [name for name, each in choosers.items() if each.is_labelled()], options)
    if target is not None and target not in choosers:
        raise InputError(f"The node type {target} has no table, and so no labels. Add one with its labels.")
    for each in nodes:
        own, name = Account(), each.table.ntype
        each.table = choosers[name].completed(name == target, own)
        account.lines += [names.of_type(name, line) if several else line for line in own.lines]
        account.warnings += [f"{Path(each.columns.origin).name}: {line}" for line in own.warnings]
    return target


def _labels(options: DataOptions) -> list[str]:
    return [pattern for pattern in (options.label or "").split(",") if pattern.strip()]


def _check_flags(nodes: Sequence[NodeInput], options: DataOptions) -> None:
    if options.feature_files and len(nodes) != 1:
        raise InputError(
            f"--features {options.feature_files[0]} has no type, and {len(nodes)} node types have a table "
            "whose rows it could follow. List it under that type's feature_files in the schema."
        )
    if options.for_prediction is None:
        tables = [(each.table.ntype, each.columns.names) for each in nodes]
        require_matches("--features", [p for p in options.features if p not in options.feature_files], tables)
        is_one_name = any(within(options.label or "", name, columns) for name, columns in tables)
        require_matches("--label", [] if is_one_name or not nodes else _labels(options), tables)


class _Chooser:
    def __init__(
        self,
        nodes: NodeInput,
        earlier: NodeTable | None,
        options: DataOptions,
        several: bool,
        taken: Sequence[str],
    ) -> None:
        table, columns = self._table, self._columns = nodes.table, nodes.columns
        self._job, self._several = options, several
        self._time = table.time_field and declared_column(table, "time_field", columns)
        self._present = [
            name for name in columns.names if name not in (table.node_id_field, self._time, *taken)
        ]
        self._declared = declared_columns(table, columns, earlier, options)
        left_out = ignored(columns.names, table.ntype, options) | set(getattr(columns, "repeated", ()))
        self._allowed = [name for name in self._present if name not in left_out]
        self._roles: dict[str, Role] = {}
        self._why: dict[str, str] = {}

        def own(patterns: Sequence[str]) -> list[str]:
            """With one type, a name that matches nothing stays, so that its error lists the choices."""
            found = (within(each, table.ntype, columns.names) or (not several and each) for each in patterns)
            return [each for each in found if each and each not in options.feature_files]

        label = options.label and (
            within(options.label, table.ntype, columns.names) or ",".join(own(_labels(options)))
        )
        self._options = options.model_copy(update={"features": own(options.features), "label": label or None})

    def _declared_as(self, *wanted: str) -> list[str]:
        allowed = set(self._allowed) - set(self._roles)
        return [name for name, column in self._declared.items() if column.role in wanted and name in allowed]

    def _free(self, with_declared: bool = False) -> list[str]:
        return [
            n for n in self._allowed if n not in self._roles and (with_declared or n not in self._declared)
        ]

    def is_labelled(self) -> bool:
        if self._job.label:
            return self._options.label is not None
        asked = {
            name for pattern in self._options.features for name in names.matching(pattern, self._allowed)
        }
        free = [name for name in self._free() if name not in asked]
        return bool(self._declared_as(*LABEL_ROLES)) or roles.has_label(self._columns, free)

    def completed(self, is_target: bool, account: Account) -> NodeTable:
        self._choose_splits()
        labels = self._choose_label(is_target)
        features = self._choose_features(account)
        missing = {name: column.missing for name, column in self._declared.items()}
        if is_target and isinstance(table := self._columns, Table):
            if len(labels) == 1:
                missing[labels[0]] = self._doubt_label(table, labels[0], account) or missing.get(labels[0])
            self._doubt_features(table, labels, features, account)
        if twice := [
            name
            for name in getattr(self._columns, "repeated", {}).values()
            if name.lower() in map(str.lower, self._roles)
        ]:
            raise InputError(f"{self._columns.origin} has two columns named {twice[0]}. Keep one.")
        in_order = iter(features)
        listed = [
            next(in_order) if self._roles.get(name) in FEATURE_ROLES else name for name in self._present
        ]
        in_order = iter(labels)
        listed = [next(in_order) if name in labels else name for name in listed]
        columns = {
            name: Column.model_construct(role=self._roles.get(name, "ignore"), missing=missing.get(name))
            for name in listed
        }
        files = self._job.feature_files if self._job.features else self._table.feature_files
        changes = {"columns": columns, "time_field": self._time} | (
            {"feature_files": files} if files or self._table.feature_files else {}
        )
        self._table.explain(self._why)
        return self._table.model_copy(update=changes)

    def _choose_splits(self) -> None:
        # A column that a flag names is no split, even if it is called `test` or `train`.
        flagged = {name.strip() for name in (*self._options.features, *_labels(self._options))}
        declared = {
            name: self._declared[name].role for name in self._declared_as(*SPLIT_ROLES) if name not in flagged
        }
        if len(set(declared.values())) < len(declared) or (
            "split" in declared.values() and len(declared) > 1
        ):
            problem = (
                f"{names.listed(declared)} all give the split. Keep one split column, or one for each split."
            )
            raise self._table.error(problem, "columns", list(declared)[-1])
        self._roles |= declared or roles.choose_splits(
            self._columns, [n for n in self._free() if n not in flagged]
        )

    def _choose_label(self, is_target: bool) -> list[str]:
        options = self._options.model_copy(
            update={"label": self._options.label or self._job.label} if is_target else {"task": "link"}
        )
        labels = [] if options.label else self._declared_as(*LABEL_ROLES)
        if not labels and is_target and not options.label and not getattr(self._columns, "has_header", True):
            labels = self._free()[-1:]
            self._why |= {f"columns.{name}": "the last column of a table without a header" for name in labels}
        labels = labels or roles.choose_label(
            self._columns, self._free(with_declared=bool(options.label)), options
        )
        for name in labels:
            self._roles[name] = "multilabel" if name in self._declared_as("multilabel") else "label"
        return labels

    def _choose_features(self, account: Account) -> list[str]:
        job, columns, with_tags = self._job, self._columns, self._several
        trained = job.for_prediction.of_type(self._table.ntype) if job.for_prediction else []
        if trained:
            chosen = _as_in_training(columns, trained)
            self._roles |= {n: s.kind for n, s in zip(chosen, trained, strict=False) if s.kind != "file"}
            return chosen
        is_known = job.for_prediction and self._table.ntype in job.for_prediction.by_type
        if is_known or (job.trained_types and not any(job.trained_types.feature_widths)):
            return []
        if job.features:
            chosen = columns.chosen(
                map(str.strip, self._options.features), "--features", self._free(with_declared=True)
            )
        else:
            declared, free = (
                self._declared_as(*FEATURE_ROLES),
                [] if self._table.feature_files else self._free(),
            )
            if not (found := roles.choose_features(columns, free, with_tags)) and not declared:
                found, with_tags = roles.choose_features(columns, free, True), True
            found = [name for name in found if not self._is_key(name, account)]
            if not found and not declared and (rest := roles.passed_over(columns, free)):
                self._why["no features"] = f" To learn from {names.listed(rest)}, use --features."
            is_in_own_order = not found and all(name in self._table.columns for name in declared)
            chosen = (
                declared
                if is_in_own_order
                else [name for name in self._present if name in {*found, *declared}]
            )
        for name in chosen:
            if name in self._declared and self._declared[name].role in FEATURE_ROLES:
                self._roles[name] = self._declared[name].role
            elif columns.kind(name) == "text":
                self._roles[name] = (
                    "tags" if with_tags and columns.tags(name, MAX_CATEGORIES) else "categories"
                )
            else:
                self._roles[name] = "numbers"
        for name in self._free() if columns.is_table else ():
            reasons = {
                "text": "text that is too varied for categories, or has one value",
                "date": "dates",
                "empty": "empty",
            }
            self._why.setdefault(
                f"columns.{name}", reasons.get(columns.kind(name), "not among the features, by its name")
            )
        return chosen

    def _is_key(self, name: str, account: Account) -> bool:
        if not isinstance(self._columns, Table) or self._job.as_format_2 or roles.is_named_as_feature(name):
            return False
        if (
            self._job.for_prediction is not None
            or (found := evidence.key_evidence(self._columns, name)) is None
        ):
            return False
        is_sure, self._why[f"columns.{name}"] = found
        if is_sure:
            account.lines.append(
                f"Key: {name} {found[1]}, so it is no feature. To learn from it, use --features."
            )
        else:
            account.warnings.append(
                f"{name} {found[1]}, and is a feature. If it is a key, add --ignore {name}."
            )
        return is_sure

    def _doubt_label(self, table: Table, name: str, account: Account) -> list[str] | None:
        """Also the spellings that were taken for missing, if those are in doubt."""
        if not table.has_header and name not in self._declared and not self._job.label:
            account.warnings.append(
                f"it has no header, so {name}, the last, is the label. Choose another with --label."
            )
        if (
            self._job.task != "classify"
            or table.kind(name) == "list"
            or not isinstance(text := table.values(name), Words)
        ):
            return None
        if name not in self._declared and not self._job.as_format_2 and evidence.lists_classes(text.words):
            self._roles[name] = "multilabel"
            account.warnings.append(
                f"{name} lists several classes for some nodes, so it is a multi-label target. If each text "
                f"is one class, give {name} the role label in a schema (inspect --save-schema)."
            )
        _warn_of_slips(name, "classes", text, account)
        gaps, are_doubtful = evidence.gap_words(text)
        if not are_doubtful or table.missing(name) is not None:
            return None
        account.warnings.append(
            f"{names.listed(gaps)} in {name} is taken to mean no label, for "
            f"{int(text.among(map(str.lower, gaps)).sum()):,} nodes. If it is a class, add --missing ''. To "
            f"confirm it, add --missing '{','.join(gaps)}'."
        )
        return gaps

    def _doubt_features(self, table: Table, labels: list[str], features: list[str], account: Account) -> None:
        own = [name for name in features if name not in self._declared and not self._job.features]
        for name in (name for name in own if self._roles[name] == "categories"):
            _warn_of_slips(name, "categories", table.words(name), account)
        for name in (
            evidence.leaks(table, labels[0], own, self._job.task == "regress") if len(labels) == 1 else ()
        ):
            self._why[f"columns.{name}"] = f"it tells {labels[0]}"
            account.warnings.append(
                f"{name} tells {labels[0]} for nearly every node, so it may be the label under another name, "
                f"which would make the score worthless. If so, add --ignore {name}."
            )
        for name in (
            name
            for name in (*own, *labels)
            if name not in self._declared and evidence.holds_serials(table, name)
        ):
            account.warnings.append(
                f"{name} seems to hold dates that a spreadsheet wrote as numbers of days, such as 45000. "
                "They are read as they stand. Save them as dates, or leave the column out with --ignore "
                f"{name}."
            )


def _warn_of_slips(name: str, noun: str, text: Words, account: Account) -> None:
    if slips := evidence.slips(evidence.sizes_of(text)):
        account.warnings.append(
            f"in {name}, the {noun} {'; '.join(slips[:3])} differ only in case, spaces or marks, and count "
            "as different ones. If they are one, spell them alike."
        )


def _as_in_training(columns: Columns, trained: Sequence[FeatureSource]) -> list[str]:
    """The name here of each column that training used."""
    found = []
    for source in (source for source in trained if source.kind != "file"):
        usual, plain = (*names.FEATURES, *names.MATRIX_FEATURES), names.plain(source.name)
        aliases = usual if plain in usual and len(trained) == 1 else ()
        name = source.name if source.name in columns.names else names.find((plain, *aliases), columns.names)
        if name is None:
            raise InputError(
                f"{columns.origin} has no {columns.noun} {source.name}, which the model was trained on. "
                f"It has: {names.listed(columns.names, 12)}. Add it."
            )
        found.append(name)
    return found
