"""What the predictors are asked, and how their answers become rows in the user's terms."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dgtp_launch.data.arrays import index_type
from dgtp_launch.data.pairs import read_pairs
from dgtp_launch.learning.objectives.listed import Listed
from dgtp_launch.learning.objectives.subjects import named_pairs
from dgtp_launch.report.predictions import Predictions, Rows, explaining_write_errors, file_bytes
from dgtp_launch.run.prediction.answers import AnswerFiles
from dgtp_launch.run.prediction.wishes import Wishes
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.control.orders import Infer
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelTraits
from dgtp_launch.spec.ranking import WANTED_RECALL, is_worth_approximating

_SAMPLED_IDS = 1000


class Question(ABC):
    """Its answers wait in nameless files beside the output, so the launcher's memory does not limit them."""

    order: Infer
    count: int

    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        self._wishes, self._setup = wishes, setup
        self._ids, self._types = setup.data.ids, setup.partition.types
        self.given: Arrays = {}

    def fit_model(self, traits: ModelTraits) -> None:  # noqa: B027
        """Settles what depends on the model, once the hosts have tried it."""

    def keep(self, arrays: Arrays) -> None:
        answers = {name: array for name, array in arrays.items() if name != "positions"}
        with explaining_write_errors(self._wishes.out):
            self._answers.put(self._places(arrays["positions"]), answers)

    @abstractmethod
    def predictions(self) -> Predictions: ...

    @abstractmethod
    def disk_bytes(self) -> int:
        """About what the answers and the output take together."""

    @cached_property
    def _answers(self) -> AnswerFiles:
        return AnswerFiles(self.count, self._wishes.out.parent)

    def _places(self, positions: np.ndarray) -> np.ndarray:
        """Where the answers for these positions are kept."""
        return positions

    def _output_bytes(self, numbers: int, ids: int, sample_ids: np.ndarray) -> int:
        """With that many of each for a subject."""
        return file_bytes(self._wishes.out, self.count * numbers, self.count * ids, sample_ids)


class _AboutEachNode(Question):
    """Rows go by type and then by id. Answers are kept in the partition's order, in which they arrive."""

    def _ask_about(self, node_types: list[int]) -> None:
        partition, each_type = self._setup.partition, [self._ids.nodes_of(each) for each in node_types]
        self._node_types = [t for t, nodes in zip(node_types, each_type, strict=True) if len(nodes)]
        self._nodes = np.concatenate(each_type, dtype=index_type(partition.nodes))
        self.count = len(self._nodes)
        if not self.count:
            raise InputError(f"{partition.name} has no nodes of that type to predict for. Check it.")
        is_asked = np.isin(np.arange(len(self._types.node_types)), node_types)
        self._left_out_before = np.cumsum(np.diff(partition.ranges) * ~np.tile(is_asked, partition.parts))

    def _places(self, positions: np.ndarray) -> np.ndarray:
        ranges = np.searchsorted(self._setup.partition.ranges, positions, "right") - 1
        return positions - self._left_out_before[ranges]

    def _node_ids(self, rows: slice) -> np.ndarray:
        return self._ids.ids(self._nodes[rows], self._node_types)

    def _sample_ids(self) -> np.ndarray:
        return self._node_ids(_spread(self.count))

    def _answer(self, name: str, rows: slice) -> np.ndarray:
        return self._answers.take(name, self._places(self._nodes[rows]))


class _AboutNodes(_AboutEachNode):
    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        super().__init__(wishes, setup)
        node_type, has_head = wishes.node_type(self._types), setup.objective.has_head
        if has_head and node_type is None:
            node_type = self._types.target_type
        self._is_labelled = has_head and node_type == self._types.target_type
        if has_head and not self._is_labelled and not wishes.embeddings:
            raise InputError(
                f"The run predicts for {self._types.node_types[self._types.target_type].name}. "
                f"For {wishes.target} it has only embeddings: add --embeddings."
            )
        asked = list(range(len(self._types.node_types))) if node_type is None else [node_type]
        self._ask_about(asked)
        self._names_types = len(asked) > 1
        self.order = Infer(wanted="nodes", node_type=node_type, embeddings=wishes.embeddings)

    def disk_bytes(self) -> int:
        model, numbers = self._setup.model, self._setup.model.out_width
        if self._wishes.embeddings:
            has_hidden = self._setup.objective.has_head and model.layers > 1
            numbers += model.hidden * has_hidden + max(model.learned_widths[t] for t in self._node_types)
        return 4 * self.count * numbers + self._output_bytes(numbers, 1, self._sample_ids())

    def predictions(self) -> Predictions:
        further: list[Rows] = []
        if self._is_labelled:
            further.append(lambda rows: self._setup.objective.interpret(self._answer("outputs", rows)))
        if self._wishes.embeddings or not self._is_labelled:
            kept = "embeddings" if "embeddings" in self._answers else "outputs"
            further.append(lambda rows: {"embeddings": self._answer(kept, rows)})
        if "learned_embeddings" in self._answers:
            further.append(lambda rows: {"learned_embeddings": self._answer("learned_embeddings", rows)})
        names = self._setup.objective.column_names()
        return Predictions(self.count, self._subjects, names, further_rows=further)

    def _subjects(self, rows: slice) -> Arrays:
        named = {"node_types": self._ids.type_names(self._nodes[rows])} if self._names_types else {}
        return named | {"node_ids": self._node_ids(rows)}


class _AboutPairs(Question):
    """They keep the order in which they were given."""

    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        super().__init__(wishes, setup)
        assert wishes.pairs
        self._pairs = read_pairs(wishes.pairs, self._ids, self._types, wishes.relation(self._types))
        self.given, self.count, self.order = {"pairs": self._pairs}, len(self._pairs), Infer(wanted="pairs")

    def disk_bytes(self) -> int:
        return 4 * self.count + self._output_bytes(1, 2, self._ids.ids(self._pairs[_spread(self.count), 0]))

    def predictions(self) -> Predictions:
        return Predictions(self.count, self._rows)

    def _rows(self, rows: slice) -> Arrays:
        scores = self._answers.take("results", rows) if self.count else np.empty(0, np.float32)
        return named_pairs(self._pairs[rows], self._ids, self._types) | {"scores": scores}


class _AboutNewLinks(_AboutEachNode):
    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        super().__init__(wishes, setup)
        if not (chosen := wishes.relation(self._types)):
            example = self._types.relations[self._types.target_relations[0]].name
            raise InputError(
                f"The run predicts {len(self._types.target_relations)} relations, and --top ranks one. "
                f"Choose it, as in --target {example}."
            )
        relation, side = self._types.relations[chosen[0]], chosen[1]
        own, self._other = (
            (relation.destination, relation.source) if side else (relation.source, relation.destination)
        )
        self._ask_about([own])
        self._candidates = self._ids.nodes_of(self._other)
        if not len(self._candidates):
            raise InputError(
                f"{setup.partition.name} has no {self._types.node_types[self._other].name} to rank. Check it."
            )
        top = min(wishes.top or 0, len(self._candidates))
        self.order = Infer(wanted="top", top=top, relation=chosen[0], side=side)

    def fit_model(self, traits: ModelTraits) -> None:
        if self._wishes.exact or not is_worth_approximating(
            self.count, len(self._candidates), self.order.top
        ):
            return
        if traits.own_decoder:
            return self._setup.progress.note(
                "--top is exact: no index can stand in for the model's own decoder, so it scores all "
                f"{self.count * len(self._candidates):,} pairs."
            )
        self.order = self.order.model_copy(update={"approximate": True})
        self._setup.progress.note(
            f"--top is approximate at this size: it searches widely enough to find {WANTED_RECALL:.0%} of "
            "the best links of a sample of nodes. --exact compares every pair."
        )

    def disk_bytes(self) -> int:
        top, partners = self.order.top, self._ids.ids(self._candidates[_spread(len(self._candidates))])
        sources = 1 if self._wishes.out.suffix.lower() == ".npz" else top
        output_bytes = self._output_bytes(top, top, partners)
        return 12 * self.count * top + output_bytes + self._output_bytes(0, sources, self._sample_ids())

    def predictions(self) -> Predictions:
        return Predictions(self.count, self._rows, flattened=_a_row_per_link)

    def _rows(self, rows: slice) -> Arrays:
        """Where a node has too few candidates, another stands for the rest, with a score of NaN."""
        scores = self._answer("scores", rows)
        lacking = np.isneginf(scores)
        stand_ins = self._nodes[rows, None] if self._node_types == [self._other] else self._candidates[0]
        partners = np.where(lacking, stand_ins, self._answer("partners", rows))
        named = {"node_ids": self._node_ids(rows), "predictions": self._ids.ids(partners, [self._other])}
        return named | {"scores": np.where(lacking, np.float32(np.nan), scores)}


class _AboutExamples(Question):
    """They keep the order of their table."""

    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        super().__init__(wishes, setup)
        self.count, self.order = setup.partition.split_sizes["test"], Infer(wanted="examples")
        if not self.count:
            raise InputError(f"{setup.partition.name} has no {self._types.listed} to predict for. Check it.")
        self._order = setup.data.array("test_rows").argsort()

    def disk_bytes(self) -> int:
        numbers, sample = self._setup.objective.output_width, self._rows(_spread(self.count))
        ids = sample.get("node_ids", sample.get("sources", np.empty(0)))
        return 4 * self.count * numbers + self._output_bytes(numbers + 4, 2, ids)

    def predictions(self) -> Predictions:
        objective = self._setup.objective

        def answers(rows: slice) -> Arrays:
            return objective.interpret(self._answers.take("outputs", self._order[rows]))

        return Predictions(self.count, self._rows, objective.column_names(), further_rows=[answers])

    def _rows(self, rows: slice) -> Arrays:
        objective = self._setup.objective
        assert isinstance(objective, Listed)
        return objective.named(self._order[rows], self._ids)


def question_of(wishes: Wishes, setup: Setup) -> Question:
    if setup.partition.types.listed and not wishes.embeddings:
        return _AboutExamples(wishes, setup)
    return (_AboutPairs if wishes.pairs else _AboutNewLinks if wishes.top else _AboutNodes)(wishes, setup)


def _spread(count: int) -> slice:
    return slice(0, count, max(1, count // _SAMPLED_IDS))


def _a_row_per_link(top: Arrays) -> Arrays:
    rows, ranks = np.nonzero(~np.isnan(top["scores"]))
    return {
        "sources": top["node_ids"][rows],
        "destinations": top["predictions"][rows, ranks],
        "ranks": ranks + 1,
        "scores": top["scores"][rows, ranks],
    }
