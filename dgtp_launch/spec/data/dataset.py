"""What the user says about a data set, and what was then read from it."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from dgtp_launch.spec.data.types import GraphTypes

Split = Literal["train", "valid", "test"]
SPLITS: tuple[Split, ...] = ("train", "valid", "test")
TaskKind = Literal["classify", "regress", "link"]


class FeatureSource(BaseModel, frozen=True):
    """A column, an array or a .npy file, and the features that it became."""

    name: str = ""
    kind: Literal["numbers", "categories", "tags", "file"] = "numbers"
    width: int = 1
    fill: list[float] = []
    """What stands in for a missing number, for each feature."""
    categories: list[str] = []
    """The text that each feature marks. A cell has one category, or any number of tags: `a|b`."""


class Encoding(BaseModel, frozen=True):
    """How columns became features, so that a newer graph can be read in the same way."""

    sources: list[FeatureSource] = []
    """In the order of the features. Empty where there was nothing to choose, or it was not recorded."""
    by_type: dict[str, list[FeatureSource]] = {}
    """The same for each node type of a graph with several."""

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
    as_format_2: bool = False
    """Leave out what evidence has corrected since format 2, so that a run from then keeps its data."""
    trained_schema: dict[str, Any] | None = None
    """With `for_prediction`: the `table_schema` of training, which decides what nothing else does."""
    edge_data: bool = False
    """Whether to read the edges' weights and features, which only a user's model can take."""
    trained_types: GraphTypes | None = None
    """With `for_prediction`: the model's types, relations and edge fields, which must be numbered alike."""
    for_prediction: Encoding | None = None
    """Read the features as they were read for training, and every edge. Labels and splits are left out."""

    @property
    def feature_files(self) -> list[str]:
        """The .npy matrices among `features`."""
        return [name for name in self.features if name.lower().endswith(".npy")]
