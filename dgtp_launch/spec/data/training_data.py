"""data.json: what a run is trained on, as far as resuming it and using its model depend on that."""

from typing import Any

from dgtp_launch.spec.data.dataset import Encoding
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.files.stored import Stored


class TrainingData(Stored):
    content: str
    """The same for the same data, however it is partitioned."""
    read_as_format_1: bool = False
    """The run began on a partition of format 1, and goes on with that reading of the files."""
    read_as_format_2: bool = True
    """It began before inference went by evidence, and goes on without those corrections."""
    read_as_format_3: bool = True
    """It began before columns were scaled and text was a feature, and goes on without either."""
    nodes: int
    symmetric: bool = False
    ogb_name: str | None = None
    arrays: list[str] = []
    """Which arrays its splits have."""
    feature_width: int
    encoding: Encoding = Encoding()
    table_schema: dict[str, Any] | None = None
    types: GraphTypes | None = None
    """None in a run from before there were types: it has one of each, and no edge data."""
    classes: int
    multilabel: bool = False
    class_labels: list[bool] | list[int] | list[float] | list[str] | None = None
    target_names: list[str] = []
    statistics: dict[str, list[float]] = {}
    """The objective's own."""
