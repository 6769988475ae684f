"""What the predictors are asked, and how their answers become rows in the user's terms."""

import math
import os
import tempfile
from abc import ABC, abstractmethod

import numpy as np

from dgtp_launch.data.pairs import read_pairs
from dgtp_launch.learning.objectives.subjects import named_pairs
from dgtp_launch.report.predictions import Predictions
from dgtp_launch.run.prediction.wishes import Wishes
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.control.orders import Infer
from dgtp_launch.spec.errors import InputError


class Question(ABC):
    """Its answers wait in nameless files beside the output, so the launcher's memory does not limit them."""

    order: Infer
    count: int

    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        self._wishes, self._setup, self._ids, self._types = (
            wishes,
            setup,
            setup.data.ids,
            setup.partition.types,
        )
        self._answers: Arrays = {}
        self._row_of: np.ndarray | None = None
        self.given: Arrays = {}

    def keep(self, arrays: Arrays) -> None:
        rows = arrays["positions"] if self._row_of is None else self._row_of[arrays["positions"]]
        for name in arrays.keys() - {"positions"}:
            if name not in self._answers:
                self._answers[name] = self._new_array(arrays[name])
            self._answers[name][rows] = arrays[name]

    @abstractmethod
    def predictions(self) -> Predictions: ...

    def _ask_about(self, node_types: list[int]) -> np.ndarray:
        """Rows go by type and then by id. Returns those ids."""
        self._nodes = np.concatenate([self._ids.nodes_of(each) for each in node_types])
        self.count, self._row_of = len(self._nodes), np.empty(self._setup.partition.nodes, np.int64)
        if not self.count:
            raise InputError(
                f"{self._setup.partition.name} has no nodes of that type to predict for. Check it."
            )
        self._row_of[self._nodes] = np.arange(self.count)
        return self._ids.ids(self._nodes)

    def _new_array(self, sample: np.ndarray) -> np.ndarray:
        with tempfile.TemporaryFile(dir=self._wishes.out.parent) as file:
            size_bytes = self.count * sample.itemsize * math.prod(sample.shape[1:])
            os.posix_fallocate(file.fileno(), 0, size_bytes)  # or a full disk is a SIGBUS
            return np.asarray(np.memmap(file, sample.dtype, "r+", shape=(self.count, *sample.shape[1:])))


class _AboutNodes(Question):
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
        self._node_ids, self._names_types = self._ask_about(asked), len(asked) > 1
        self.order = Infer(wanted="nodes", node_type=node_type, embeddings=wishes.embeddings)

    def predictions(self) -> Predictions:
        return Predictions(self.count, self._rows, self._setup.objective.column_names())

    def _rows(self, rows: slice) -> Arrays:
        answers = {name: array[rows] for name, array in self._answers.items()}
        named = {"node_types": self._ids.type_names(self._nodes[rows])} if self._names_types else {}
        named["node_ids"] = self._node_ids[rows]
        named |= self._setup.objective.interpret(answers["outputs"]) if self._is_labelled else {}
        if self._wishes.embeddings or not self._is_labelled:
            named["embeddings"] = answers.get("embeddings", answers["outputs"])
        if "learned_embeddings" in answers:
            named["learned_embeddings"] = answers["learned_embeddings"]
        return named


class _AboutPairs(Question):
    """They keep the order in which they were given."""

    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        super().__init__(wishes, setup)
        assert wishes.pairs
        pairs = read_pairs(wishes.pairs, self._ids, self._types, wishes.relation(self._types))
        self.given, self.count, self.order = {"pairs": pairs}, len(pairs), Infer(wanted="pairs")

    def predictions(self) -> Predictions:
        named = named_pairs(self.given["pairs"], self._ids, self._types)
        named["scores"] = self._answers.get("results", np.empty(0, np.float32))
        return Predictions(self.count, lambda rows: {name: array[rows] for name, array in named.items()})


class _AboutNewLinks(Question):
    def __init__(self, wishes: Wishes, setup: Setup) -> None:
        super().__init__(wishes, setup)
        if not (chosen := wishes.relation(self._types)):
            example = self._types.relations[self._types.target_relations[0]].name
            raise InputError(
                f"The run predicts {len(self._types.target_relations)} relations, and --top ranks one. "
                f"Choose it, as in --target {example}."
            )
        relation, side = self._types.relations[chosen[0]], chosen[1]
        own, other = (
            (relation.destination, relation.source) if side else (relation.source, relation.destination)
        )
        self._node_ids, candidates = self._ask_about([own]), self._ids.nodes_of(other)
        self._stand_ins = self._nodes if own == other else candidates[:1].repeat(self.count)
        if not len(candidates):
            raise InputError(
                f"{setup.partition.name} has no {self._types.node_types[other].name} to rank. Check it."
            )
        top = min(wishes.top or 0, len(candidates))
        self.order = Infer(wanted="top", top=top, relation=chosen[0], side=side)

    def predictions(self) -> Predictions:
        return Predictions(self.count, self._rows, flattened=_a_row_per_link)

    def _rows(self, rows: slice) -> Arrays:
        """Where a node has too few candidates, another stands for the rest, with a score of NaN."""
        scores = self._answers["scores"][rows]
        lacking = np.isneginf(scores)
        partners = np.where(lacking, self._stand_ins[rows, None], self._answers["partners"][rows])
        named = {"node_ids": self._node_ids[rows], "predictions": self._ids.ids(partners)}
        return named | {"scores": np.where(lacking, np.float32(np.nan), scores)}


def question_of(wishes: Wishes, setup: Setup) -> Question:
    return (_AboutPairs if wishes.pairs else _AboutNewLinks if wishes.top else _AboutNodes)(wishes, setup)


def _a_row_per_link(top: Arrays) -> Arrays:
    rows, ranks = np.nonzero(~np.isnan(top["scores"]))
    return {
        "sources": top["node_ids"][rows],
        "destinations": top["predictions"][rows, ranks],
        "ranks": ranks + 1,
        "scores": top["scores"][rows, ranks],
    }
