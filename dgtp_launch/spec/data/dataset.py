"""What the user says about a data set, and what was then read from it."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, field_validator

from dgtp_launch.spec.data.types import GraphTypes

Split = Literal["train", "valid", "test"]
SPLITS: tuple[Split, ...] = ("train", "valid", "test")
TaskKind = Literal["classify", "regress", "link"]
ScalingMethod = Literal["standard", "size", "ranks"]
TEXT_WORDS = ("auto", "hash", "off")
"""Any other `--text` is a sentence model."""


class Scaling(BaseModel, frozen=True):
    """Each feature is shifted and divided by its spread. Ranks are interpolated between knots instead."""

    method: ScalingMethod
    shift: list[float] = []
    spread: list[float] = []
    knots: list[float] = []
    scores: list[float] = []


class FeatureSource(BaseModel, frozen=True):
    """A column, an array or a .npy file, and the features that it became."""

    name: str = ""
    kind: Literal["numbers", "categories", "tags", "hashed", "text", "sentences", "dates", "file"] = "numbers"
    width: int = 1
    fill: list[float] = []
    """What stands in for a missing number, for each feature."""
    categories: list[str] = []
    """The text that each feature marks. A cell has one category, or any number of tags: `a|b`."""
    scaling: Scaling | None = None
    cycles: list[str] = []
    """For dates: which of the year, the week and the day have features."""
    vocabulary: str = ""
    """For hashed text: the n-grams that count, packed as `encoders/text.py` says."""
    model: str = ""
    probe: list[float] = []
    """The start of that sentence model's vector for a fixed text, by which it is known again."""


class Encoding(BaseModel, frozen=True):
    """How columns became features, so that a newer graph can be read in the same way."""

    sources: list[FeatureSource] = []
    """In the order of the features. Empty where there was nothing to choose, or it was not recorded."""
    by_type: dict[str, list[FeatureSource]] = {}
    """The same for each node type of a graph with several."""
    by_edges: dict[str, list[FeatureSource]] = {}
    """The same for each table of edges whose columns were encoded, by its `etype` with commas."""
    past_label: FeatureSource | None = None

    def of_type(self, name: str) -> list[FeatureSource]:
        return self.by_type.get(name, self.sources)


class Reading(BaseModel, frozen=True):
    """What was read. `dgtp-launch inspect` shows it, and a partition keeps it."""

    nodes: int
    edges: int
    feature_width: int
    classes: int
    """Classes, columns of a multi-label target, or targets of a regression. 0 without labels."""
    multilabel: bool = False
    splits: dict[Split, int]
    """Counts of nodes, or of edges for links."""
    unused: list[str] = []
    is_for_any_model: bool = True
    """False if the built-in models and a user's own would get different columns."""
    lines: list[str] = []
    """A few sentences on where everything came from."""
    warnings: list[str] = []
    """A sentence or two on each doubt, with what decides it."""
    class_labels: list[bool] | list[int] | list[float] | list[str] | None = None
    """The user's own label of each class. None where that is the class's number."""
    target_names: list[str] = []
    """The columns of a regression or of a multi-label target, where they have names."""
    encoding: Encoding = Encoding()
    types: GraphTypes | None = None
    """None where it was not recorded, which it always is for more than one type."""
    table_schema: dict[str, Any] | None = None
    """What the columns were taken to mean, as in a schema file. None for a named set, and before format 3."""

    @property
    def text(self) -> list[str]:
        return [*self.lines, *(f"Warning: {each}" for each in self.warnings)]


class DataOptions(BaseModel, frozen=True):
    """The settings of a job that decide its graph."""

    dataset: str | None = None
    nodes: Path | None = None
    edges: Path | None = None
    label: str | None = None
    features: list[str] = []
    ignore: list[str] = []
    scale: Literal["auto", "standard", "off"] = "auto"
    text: str = "auto"
    split: list[float] | None = None
    """The shares of training, validation and test."""
    self_loops: bool = False
    directed: bool = False
    task: TaskKind = "classify"
    target: str | None = None
    relation: str | None = None
    id: str | None = None
    source: str | None = None
    destination: str | None = None
    missing: list[str] | None = None
    """How no value is written, besides an empty cell. None for the usual ways."""
    edge_label: str | None = None
    edge_features: bool | None = None
    time: str | None = None
    time_format: str | None = None
    past_labels: bool = False
    examples: Path | None = None
    split_times: list[str] | None = None
    """In place of `split`: when validation begins, and when the test does."""
    is_inspected: bool = False
    """Tables that are joined by keys then need no label."""
    as_format_2: bool = False
    """Leave out what evidence has corrected since format 2, so that a run from then keeps its data."""
    as_format_3: bool = False
    """Scale nothing and add no column unasked, so that a run of format 3 keeps its data."""
    trained_schema: dict[str, Any] | None = None
    """With `for_prediction`: the `table_schema` of training, which decides what nothing else does."""
    edge_data: bool = False
    """Whether to read the edges' weights and features as they stand, as a user's model takes them."""
    trained_types: GraphTypes | None = None
    """With `for_prediction`: the model's types, relations and edge fields, which must be numbered alike."""
    for_prediction: Encoding | None = None
    """Read the features as they were read for training, and every edge. Labels and splits are left out."""

    @field_validator("text")
    @classmethod
    def _word_in_any_case(cls, text: str) -> str:
        return text.lower() if text.lower() in TEXT_WORDS else text

    @property
    def is_read_as_released(self) -> bool:
        return self.as_format_2 or self.as_format_3

    @property
    def overrides_split(self) -> bool:
        return bool(self.split or self.split_times)

    @property
    def labels_nodes(self) -> bool:
        """Whether the labels are in a table of nodes, and are to be read."""
        return self.task != "link" and not (self.for_prediction or self.edge_label or self.examples)

    @property
    def follows_time(self) -> bool:
        """Whether a table's time counts. It does not for a model that was trained without."""
        if self.for_prediction is not None:
            return bool(self.trained_types and self.trained_types.timeline)
        return not self.is_read_as_released

    @property
    def adds_columns(self) -> bool:
        """Whether text, dates and many categories become features unasked. A user's model has its width."""
        return not (self.is_read_as_released or self.edge_data or self.for_prediction)

    @property
    def text_model(self) -> str | None:
        return None if self.text in TEXT_WORDS else self.text

    @property
    def feature_files(self) -> list[str]:
        """The .npy matrices among `features`."""
        return [name for name in self.features if name.lower().endswith(".npy")]
