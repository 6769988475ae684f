"""Everything that a data set says about its nodes, and the graph that this makes with its edges."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker, require_training_nodes
from dgtp_launch.data.readers.finish import no_splits
from dgtp_launch.data.readers.meaning.features import as_in_training, read_features
from dgtp_launch.data.readers.meaning.fields import Account, Fields
from dgtp_launch.data.readers.meaning.join import joined
from dgtp_launch.data.readers.meaning.labels import Labels, Targets, no_targets
from dgtp_launch.data.readers.meaning.links import Edges
from dgtp_launch.data.readers.meaning.roles import choose_features, choose_label, needs_labels, passed_over
from dgtp_launch.data.readers.meaning.splits import random_split, read_splits, split_fields, split_line
from dgtp_launch.data.typed.sets import NodeSet
from dgtp_launch.spec.data.dataset import DataOptions, Encoding, Split
from dgtp_launch.spec.errors import InputError

GivenSplits = tuple[dict[Split, np.ndarray], str]
NO_FEATURES = "Features: none, so each node learns an embedding."


def not_ignored(present: Sequence[str], options: DataOptions) -> list[str]:
    ignored = {name for pattern in options.ignore for name in names.matching(pattern, present)}
    return [name for name in present if name not in ignored]


def check_ignored(present: Sequence[str], origin: str, options: DataOptions) -> None:
    """A misspelt name would leave in what was meant to stay out. A newer graph need not have it."""
    for pattern in options.ignore if options.for_prediction is None else ():
        if not names.matching(pattern, present):
            raise InputError(
                f"--ignore {pattern} matches nothing in {origin}. Choose from: {names.listed(present, 20)}."
            )


class NodeData:
    """Gives each field its role. `taken` are those that the reader has used itself, such as the ids."""

    def __init__(
        self,
        fields: Fields,
        taken: Sequence[str],
        options: DataOptions,
        account: Account,
        *,
        featureless: bool = False,
        with_tags: bool = False,
    ) -> None:
        """Without `with_tags`, `a|b` is one category wherever that leaves the nodes any features."""
        self._fields, self._options, self._account = fields, options, account
        free = [name for name in not_ignored(fields.names, options) if name not in taken]
        # A column that a flag names is no split, even if it is called `test` or `train`.
        flagged = {name.strip() for name in (*options.features, *(options.label or "").split(","))}
        splits = split_fields(fields, [name for name in free if name not in flagged])
        free = [name for name in free if name not in splits]
        self._label = choose_label(fields, free, options)
        free = [name for name in free if name not in self._label]
        self._with_tags, self._passed_over = with_tags, list[str]()
        self.feature_names: list[str] = []
        if options.for_prediction and options.for_prediction.sources:
            self.feature_names = as_in_training(fields, options.for_prediction)
        elif not featureless and not (
            options.trained_types and not any(options.trained_types.feature_widths)
        ):
            self.feature_names = choose_features(fields, free, options, with_tags)
            if not self.feature_names and not options.features:
                self.feature_names, self._with_tags = choose_features(fields, free, options, True), True
                self._passed_over = [] if self.feature_names else passed_over(fields, free)
        self._splits = splits if options.split is None else []
        used = {*taken, *self.feature_names, *(self._label + self._splits if needs_labels(options) else ())}
        account.unused += [name for name in fields.names if name not in used]

    @property
    def wants_splits(self) -> bool:
        """Whether splits from elsewhere would be used."""
        return needs_labels(self._options) and not self._splits and self._options.split is None

    @property
    def has_features(self) -> bool:
        return bool(self.feature_names or self._options.feature_files)

    def features(self, nodes: int | None) -> tuple[np.ndarray, Encoding]:
        """`nodes` may be None if there are features to count them by."""
        fields, options = self._fields, self._options
        if self.has_features or (options.for_prediction and options.for_prediction.sources):
            return read_features(fields, self.feature_names, nodes, options, self._account, self._with_tags)
        line = NO_FEATURES
        if self._passed_over:
            line += f" To learn from {names.listed(self._passed_over)}, use --features."
        self._account.lines.append(line)
        return np.empty((nodes or 0, 0), dtype=np.float32), Encoding()

    def targets(
        self, checker: Checker, given: GivenSplits | None = None
    ) -> tuple[Targets, dict[Split, np.ndarray]]:
        if not needs_labels(self._options):
            return no_targets(checker.nodes), no_splits()
        labels = Labels(self._fields, self._label, checker, self._options.task)
        if self._splits:
            given = read_splits(self._fields, self._splits, checker.nodes)
        if given is None:
            members, origin = random_split(labels.labelled(), self._options.split)
        else:
            members, origin = checker.splits(given[0]), given[1]
            require_training_nodes(len(members["train"]), checker.origin)
        targets, line = labels.encode(members)
        self._account.lines += [line, split_line(members, origin)]
        return targets, members

    def node_set(
        self, name: str, checker: Checker, features: np.ndarray, given: GivenSplits | None = None
    ) -> NodeSet:
        rows = checker.features(features)
        if not needs_labels(self._options):
            return NodeSet(name, checker.original_ids, rows)
        return NodeSet(name, checker.original_ids, rows, *self.targets(checker, given))

    def graph(
        self, checker: Checker, features: tuple[np.ndarray, Encoding], read_edges: Callable[[], Edges]
    ) -> Graph:
        """Of this one type. The edges come last: they take longest, and most mistakes are among the nodes."""
        nodes = self.node_set("", checker, features[0])
        edges = read_edges()
        graph = joined([nodes], [edges], self._options, self._account, features[1])
        return replace(graph, original_ids=checker.original_ids, rivals=edges.rivals)
