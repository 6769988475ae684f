"""Everything that a data set says about its nodes, and the graph that this makes with its edges."""

from collections.abc import Callable, Sequence

import numpy as np

from dgtp_launch.data.graph import Graph, in_neighbours
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker, require_training_nodes
from dgtp_launch.data.readers.finish import complete, no_splits
from dgtp_launch.data.readers.meaning.features import as_in_training, read_features
from dgtp_launch.data.readers.meaning.fields import Account, Fields
from dgtp_launch.data.readers.meaning.labels import Labels, Targets, no_targets
from dgtp_launch.data.readers.meaning.links import Edges, settle_links
from dgtp_launch.data.readers.meaning.roles import choose_features, choose_label, needs_labels
from dgtp_launch.data.readers.meaning.splits import random_split, read_splits, split_fields, split_line
from dgtp_launch.spec.data.dataset import DataOptions, Encoding, Split
from dgtp_launch.spec.errors import InputError

GivenSplits = tuple[dict[Split, np.ndarray], str]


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

    def __init__(self, fields: Fields, taken: Sequence[str], options: DataOptions, account: Account) -> None:
        self._fields, self._options, self._account = fields, options, account
        free = [name for name in not_ignored(fields.names, options) if name not in taken]
        # A column that a flag names is no split, even if it is called `test` or `train`.
        flagged = {name.strip() for name in (*options.features, *(options.label or "").split(","))}
        splits = split_fields(fields, [name for name in free if name not in flagged])
        free = [name for name in free if name not in splits]
        self._label = choose_label(fields, free, options)
        if options.for_prediction and options.for_prediction.sources:
            self.feature_names = as_in_training(fields, options.for_prediction)
        else:
            self.feature_names = choose_features(fields, [n for n in free if n not in self._label], options)
        self._splits = splits if options.split is None else []
        used = {*taken, *self.feature_names, *(self._label + self._splits if needs_labels(options) else ())}
        account.unused += [name for name in fields.names if name not in used]

    @property
    def wants_splits(self) -> bool:
        """Whether splits from elsewhere would be used."""
        return needs_labels(self._options) and not self._splits and self._options.split is None

    def features(self, nodes: int | None) -> tuple[np.ndarray, Encoding]:
        return read_features(self._fields, self.feature_names, nodes, self._options, self._account)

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

    def graph(
        self,
        checker: Checker,
        features: tuple[np.ndarray, Encoding],
        read_edges: Callable[[], Edges],
        splits: GivenSplits | None = None,
    ) -> Graph:
        """The edges come last: they take longest, and most mistakes are among the nodes."""
        rows, directed = checker.features(features[0]), self._options.directed
        targets, members = self.targets(checker, splits)
        edges = read_edges()
        graph = Graph(
            *in_neighbours(edges.pairs[:, 0], edges.pairs[:, 1], checker.nodes, directed),
            features=rows,
            labels=targets.labels,
            classes=targets.classes,
            splits=members,
            original_ids=checker.original_ids,
            symmetric=not directed,
            links=settle_links(edges, checker, directed, self._account),
            negatives=edges.negatives,
            rivals=edges.rivals,
        )
        ways = "one way only" if directed else "both ways"
        self._account.lines.insert(0, f"Edges: {len(edges.pairs):,} from {edges.origin}, counted {ways}.")
        if len(edges.pairs) == 0:
            self._account.lines[0] = (
                f"Warning: {edges.origin} lists no edges, so each node has only its own features."
            )
        return complete(graph, self._options, self._account, targets, features[1])
