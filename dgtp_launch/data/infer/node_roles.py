"""Each column of nodes gets its role here: from the flags, else the schema, else its name and values."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.base import Columns, are_names
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.encoders.categories import MAX_CATEGORIES
from dgtp_launch.data.graph.targets import target_node_type
from dgtp_launch.data.infer import node_doubts, roles, wide_columns
from dgtp_launch.data.infer.choices import declared_columns, ignored, one_column, require_matches, within
from dgtp_launch.data.infer.time_fields import time_of
from dgtp_launch.data.ingest.inputs import NodeInput
from dgtp_launch.data.schema import FEATURE_ROLES, LABEL_ROLES, SPLIT_ROLES, Column, NodeTable, Role
from dgtp_launch.spec.data.dataset import DataOptions, FeatureSource
from dgtp_launch.spec.errors import InputError, suggestion

_WHY_NO_FEATURE = {
    "text": "its texts are too varied for categories, or all alike",
    "date": "dates",
    "empty": "empty",
}


def assign_roles(
    nodes: Sequence[NodeInput],
    types: Sequence[str],
    earlier: Mapping[str, NodeTable],
    options: DataOptions,
    account: Account,
    taken: Sequence[str] = (),
) -> str | None:
    """Complete each table, and name the type whose labels are predicted. `taken` are arrays of edges."""
    if options.examples:
        options = options.model_copy(update={"label": None})  # It names a column of the examples.
    several = len(types) > 1 or bool(options.for_prediction and options.for_prediction.by_type)
    if several or not nodes:
        _check_flags(nodes, options)
    choosers = {
        each.table.ntype: _Chooser(each, earlier.get(each.table.ntype), options, several, taken)
        for each in nodes
    }
    labelled = [name for name, each in choosers.items() if each.is_labelled()]
    is_only_shown = options.is_inspected and any(each.table.foreign_keys for each in nodes)
    if is_only_shown and options.labels_nodes and not (labelled or options.target):
        account.lines.append("Label: none yet. Name what to predict with --label, --examples or --task link.")
        options = options.model_copy(update={"task": "link"})
    target = target_node_type(types, labelled, options)
    if target is not None and target not in choosers:
        raise InputError(f"The node type {target} has no table, and so no labels. Add one with its labels.")
    for each in nodes:
        own, name = Account(), each.table.ntype
        each.table = choosers[name].completed(name == target, own)
        account.is_for_any_model &= own.is_for_any_model
        account.lines += [names.of_type(name, line) if several else line for line in own.lines]
        account.warnings += [f"{Path(each.columns.origin).name}: {line}" for line in own.warnings]
    is_asked = options.text not in ("auto", "off") and options.for_prediction is None
    if is_asked and not any(each.table.with_role("text") for each in nodes):
        account.warnings.append(
            f"--text {options.text} changes nothing, since no feature is a column of text. Name one with "
            "--features, or give it the role text in a schema."
        )
    return target


def _foreign_keys(table: NodeTable, columns: Columns, earlier: NodeTable | None) -> dict[str, str]:
    found = {}
    for wish, other in (table.foreign_keys or (earlier.foreign_keys if earlier else {})).items():
        if (name := one_column(wish, columns.names)) is None:
            problem = f"{columns.origin} has no column {wish} for a foreign key."
            raise table.error(f"{problem} {suggestion(wish, columns.names[:50])}", "foreign_keys", wish)
        found[name] = other
    return found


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
        self._changes: dict[str, object] = {**time_of(table, columns, table.ntype, earlier, options)}
        keys = _foreign_keys(table, columns, earlier)
        self._changes |= {"foreign_keys": keys} if keys else {}
        taken = [table.node_id_field, str(self._changes["time_field"]), *keys, *taken]
        self._present = [name for name in columns.names if name not in taken]
        self._declared = declared_columns(table, columns, earlier, options)
        left_out = ignored(columns.names, table.ntype, options) | set(columns.repeated)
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
        labels = self._choose_label(is_target, account)
        features = self._choose_features(account)
        used = {name.lower() for name in self._roles}
        if twice := [name for name in self._columns.repeated.values() if name.lower() in used]:
            raise InputError(f"{self._columns.origin} has two columns named {twice[0]}. Keep one.")
        # The file's order, but for the features and the labels, which take their places in their own.
        places: dict[str, Iterator[str]] = {}
        for chosen in (features, labels):
            places |= dict.fromkeys(chosen, iter(chosen))
        listed = [next(places[name]) if name in places else name for name in self._present]
        columns = {name: self._entry(name) for name in listed}
        if isinstance(self._columns, Table) and self._job.for_prediction is None:
            self._examine(self._columns, columns, labels if is_target else [], features, account)
        changes = self._changes | {"columns": columns}
        if self._job.features and (self._job.feature_files or self._table.feature_files):
            changes["feature_files"] = self._job.feature_files
        self._table.explain(self._why)
        return self._table.model_copy(update=changes)

    def _entry(self, name: str) -> Column:
        role, declared = self._roles.get(name, "ignore"), self._declared.get(name)
        if declared and declared.role == role:
            return declared
        return Column.model_construct(role=role, missing=declared.missing if declared else None)

    def _examine(
        self,
        table: Table,
        columns: dict[str, Column],
        labels: list[str],
        features: list[str],
        account: Account,
    ) -> None:
        job = self._job
        features = [name for name in features if name not in self._declared and not job.features]
        inferred = {name: columns[name] for name in (*features, *labels) if name not in self._declared}
        node_doubts.examine_columns(table, inferred, account)
        if len(labels) != 1:
            return
        (label,) = labels
        if job.task == "classify":
            may_correct = label in inferred and not job.as_format_2
            columns[label] = node_doubts.examined_classes(table, label, columns[label], may_correct, account)
        narrow = [name for name in features if columns[name].role not in ("text", "hashed")]
        node_doubts.warn_of_leaks(table, label, narrow, job.task, self._why, account)

    def _choose_splits(self) -> None:
        # A column that a flag names is no split, even if it is called `test` or `train`.
        flagged = {name.strip() for name in (*self._options.features, *_labels(self._options))}
        given = [name for name in self._declared_as(*SPLIT_ROLES) if name not in flagged]
        declared = {name: self._declared[name].role for name in given}
        if len(set(declared.values())) < len(given) or ("split" in declared.values() and given[1:]):
            problem = f"{names.listed(given)} all give the split. Keep one split column, or one for each."
            raise self._table.error(problem, "columns", given[-1])
        free = [name for name in self._free() if name not in flagged]
        self._roles |= declared or roles.choose_splits(self._columns, free)

    def _choose_label(self, is_target: bool, account: Account) -> list[str]:
        changes = {"label": self._options.label or self._job.label} if is_target else {"task": "link"}
        options = self._options.model_copy(update=changes)
        free = self._free(with_declared=bool(options.label))
        labels = [] if options.label else self._declared_as(*LABEL_ROLES)
        if is_target and free and not (labels or options.label or self._columns.has_header):
            labels = free[-1:]
            account.warnings.append(
                f"it has no header, so {free[-1]}, the last, is the label. Choose another with --label."
            )
        labels = labels or roles.choose_label(self._columns, free, options)
        multilabels = self._declared_as("multilabel")
        self._roles |= {name: "multilabel" if name in multilabels else "label" for name in labels}
        return labels

    def _choose_features(self, account: Account) -> list[str]:
        job, columns, with_tags = self._job, self._columns, self._several
        if trained := job.for_prediction.of_type(self._table.ntype) if job.for_prediction else []:
            chosen = as_in_training(columns, trained)
            for name, source in zip(chosen, trained, strict=False):
                self._roles[name] = "text" if source.kind == "sentences" else cast(Role, source.kind)
            return chosen
        had_none = job.for_prediction and self._table.ntype in job.for_prediction.by_type
        if had_none or (job.trained_types and not any(job.trained_types.feature_widths)):
            return []
        if job.features:
            patterns = map(str.strip, self._options.features)
            chosen = columns.chosen(patterns, "--features", self._free(with_declared=True))
        else:
            chosen, with_tags = self._unasked_features(account)
        declared = self._declared_as(*FEATURE_ROLES)
        for name in chosen:
            if name in declared:
                self._roles[name] = self._declared[name].role
            elif name not in self._roles:
                self._roles[name] = self._role_by_values(name, with_tags, account)
        for name in self._free() if columns.is_table and not job.features else ():
            self._why.setdefault(f"columns.{name}", _WHY_NO_FEATURE.get(columns.kind(name), "by its name"))
        return chosen

    def _role_by_values(self, name: str, with_tags: bool, account: Account) -> Role:
        columns, job = self._columns, self._job
        if (kind := columns.kind(name)) != "text":
            return "dates" if kind == "date" else "numbers"
        tags = columns.tags(name, MAX_CATEGORIES) if with_tags else 0
        usual: Role = "tags" if tags else "categories"
        if not job.features:
            return usual
        different, rows = columns.variety(name, MAX_CATEGORIES)
        is_varied = are_names(different, rows) and not (tags and not are_names(tags, rows))
        is_prose = isinstance(columns, Table) and not tags and wide_columns.is_prose(columns, name, True)
        if job.text not in ("auto", "off") and (is_varied or is_prose):
            return "text"
        if (tags or different) > MAX_CATEGORIES:
            return "text" if job.text != "off" and (is_varied or is_prose) else "hashed"
        # A category for each row teaches nothing, but it is what a job with --scale off has always got.
        if is_varied and is_prose and job.text == "auto" and job.scale != "off":
            account.is_for_any_model = False
            return "text" if job.adds_columns else usual
        return usual

    def _wide_features(self, free: list[str], found: list[str], account: Account) -> list[str]:
        """Text, dates and categories with many values, among the columns that are no features so far."""
        columns, job = self._columns, self._job
        is_asked = job.text not in ("auto", "off")
        if not isinstance(columns, Table) or job.for_prediction or (job.is_read_as_released and not is_asked):
            return []
        has_own = bool(self._table.feature_files) or roles.are_the_named_features(columns, found)
        added, withheld = [], []
        for name in roles.other_candidates(columns, free, found) if is_asked or not has_own else ():
            try:
                role, why = wide_columns.wide_role(columns, name, is_asked)
            except InputError as error:  # Nobody asked for the column, so it stops no job.
                account.warnings.append(f"{name} is no feature. {error} To confirm it, add --ignore {name}.")
                role, why = "ignore", "one of its cells cannot be read"
            is_wanted = role == "text" and is_asked
            if role == "text" and job.text == "off":
                why = "text, with --text off"
            elif role != "ignore" and (is_wanted or not has_own):
                account.is_for_any_model &= is_wanted
                if is_wanted or job.adds_columns:
                    self._roles[name] = role
                    added.append(name)
                else:
                    withheld.append(name)
                    why = f"{role}, which your own model gets only if asked"
            self._why |= {f"columns.{name}": why} if why else {}
        if withheld:
            account.lines.append(
                f"Your own model does not get {names.listed(withheld)}, which the built-in ones would. "
                "To add them, use --features or a schema."
            )
        return added

    def _unasked_features(self, account: Account) -> tuple[list[str], bool]:
        """Also whether `a|b` is two tags, as it is where the nodes would otherwise have no features."""
        columns, with_tags, declared = self._columns, self._several, self._declared_as(*FEATURE_ROLES)
        if self._job.text == "off":
            declared = [name for name in declared if self._declared[name].role != "text"]
        free = [] if self._table.feature_files else self._free()
        if not (found := roles.choose_features(columns, free, with_tags)) and not declared:
            found, with_tags = roles.choose_features(columns, free, True), True
        if isinstance(columns, Table) and not self._job.as_format_2 and self._job.for_prediction is None:
            unnamed = [name for name in found if not roles.is_named_as_feature(name)]
            keys = {
                name
                for name in unnamed
                if node_doubts.is_key(columns, name, self._job.as_format_3, self._why, account)
            }
            found = [name for name in found if name not in keys]
        found += self._wide_features(self._free(), found, account)
        if not found and not declared and (rest := roles.passed_over(columns, free)):
            self._why["no features"] = f" To learn from {names.listed(rest)}, use --features."
        if not found and all(name in self._table.columns for name in declared):
            return declared, with_tags
        chosen = {*found, *declared}
        return [name for name in self._present if name in chosen], with_tags


def as_in_training(columns: Columns, trained: Sequence[FeatureSource]) -> list[str]:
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
