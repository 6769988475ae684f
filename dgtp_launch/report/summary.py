"""summary.json: the result of a run."""

from html import escape
from typing import Literal

from pydantic import BaseModel, model_validator

from dgtp_launch.spec.data.dataset import TaskKind
from dgtp_launch.spec.files.stored import Stored
from dgtp_launch.spec.files.units import format_seconds
from dgtp_launch.spec.leg import InferenceMethod
from dgtp_launch.spec.planning.plan import Advice, ShapingMode

Status = Literal["running", "done", "profiled", "interrupted", "failed"]
ACCURACIES = ("accuracy", "micro-F1", "f1-micro")
"""The metrics whose scores also stand under the keys that say "accuracy"."""


class FlowUse(BaseModel):
    """One direction of one connection, over the last stretch of training."""

    connection: str
    kind: str
    source: str
    destination: str
    total_bytes: int
    """Payload, with validation."""
    class_bytes: int | None
    """Whole frames that the kernel counted in this flow's class on the sending host; None without tc."""
    bytes_per_iteration: float
    bytes_per_second: float | None
    """While active; None if no message was large enough to time."""
    planned_bytes_per_iteration: float | None
    planned_bytes_per_second: float | None


class HostUse(BaseModel):
    name: str
    in_bytes_per_second: float
    out_bytes_per_second: float
    sent_bytes_per_iteration: float
    received_bytes_per_iteration: float
    """Whole frames, computed from the payload."""
    interface_sent_bytes: int
    """Everything that the device sent during the last stretch of training."""
    cpu_seconds_per_iteration: float
    memory_bytes: int
    """The proportional set sizes of the agent and its tasks at the end of that stretch."""
    cache_bytes: int


class Summary(Stored):
    status: Status = "running"
    error: str | None = None
    folder: str = ""
    dataset: str = ""
    generated: bool = False
    warnings: list[str] = []
    chosen: list[str] = []
    """Sentences on the settings that the run chose, where the user left them open."""
    reading: list[str] = []
    """Sentences on what was read."""
    task: TaskKind = "classify"
    metric: str = "accuracy"
    epoch_losses: list[float] = []
    valid_scores: list[float | None] = []
    valid_accuracies: list[float | None] = []
    best_epoch: int | None = None
    valid_score: float | None = None
    test_score: float | None = None
    test_method: InferenceMethod | None = None
    baselines: dict[str, float] = {}
    """Each baseline's test score, in the run's metric."""
    valid_baselines: dict[str, float] = {}
    """Their validation scores, in a run that has no test score."""
    baseline_notes: list[str] = []
    """On what was sampled or left out."""
    learned: bool | None = None
    """Whether the model is clearly better than the majority, the mean or chance. None if that is unknown."""
    valid_accuracy: float | None = None
    test_accuracy: float | None = None
    target_accuracy: float | None = None
    seconds_to_target: float | None = None
    seconds_per_iteration: float | None = None
    predicted_seconds_per_iteration: float | None = None
    bound_seconds_per_iteration: float | None = None
    """What the busiest link, or the CPUs, would need for the measured bytes and CPU time alone."""
    seconds_to_first_iteration: float | None = None
    seconds_testing: float | None = None
    seconds_total: float = 0.0
    restarts: int = 0
    placement: dict[str, str] = {}
    resting: list[str] = []
    batch_shares: list[float] = []
    compressed_share: float | None = None
    shaping: dict[str, ShapingMode] = {}
    shaping_reasons: dict[str, str] = {}
    bottleneck: str | None = None
    advice: list[Advice] = []
    hosts: list[HostUse] = []
    flows: list[FlowUse] = []

    @model_validator(mode="after")
    def _with_scores(self) -> "Summary":
        """Runs from before there were other metrics have only accuracies."""
        if self.valid_accuracies and not self.valid_scores:
            self.valid_scores = self.valid_accuracies
            self.valid_score, self.test_score = self.valid_accuracy, self.test_accuracy
        return self

    def _repr_html_(self) -> str:
        """How a notebook shows it."""
        baselines = self.baselines or self.valid_baselines
        rows = [("Data", self.dataset + " (generated)" * self.generated), *self.scores()]
        rows += [(f"Baseline: {name}", f"{score:.4f}") for name, score in baselines.items()]
        rows += [*(("Warning", each) for each in self.warnings), *self.times(), ("Files", self.folder)]
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        lines = (f"<tr>{cell('th', escape(label))}{cell('td', escape(text))}</tr>" for label, text in rows)
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'

    def tasks_by_host(self) -> dict[str, list[str]]:
        hosts = dict.fromkeys([*self.shaping, *self.placement.values()])
        return {host: [task for task, its in self.placement.items() if its == host] for host in hosts}

    def scores(self) -> list[tuple[str, str]]:
        """The main figures of the model, labelled, for the terminal and the report."""
        lines = []
        if self.test_score is not None:
            lines.append((f"Test {self.metric}", f"{self.test_score:.4f}"))
        if self.valid_score is not None and self.best_epoch is not None:
            lines.append(("Best validation", f"{self.valid_score:.4f} in epoch {self.best_epoch + 1}"))
        if self.target_accuracy:
            seconds = self.seconds_to_target
            outcome = "not reached" if seconds is None else f"reached in {format_seconds(seconds)}"
            lines.append((f"Target {self.target_accuracy:g}", outcome))
        return lines

    def times(self) -> list[tuple[str, str]]:
        lines = []
        if self.seconds_per_iteration:
            predicted = self.predicted_seconds_per_iteration
            beside = f" (predicted {format_seconds(predicted)})" if predicted else ""
            lines.append(("Per iteration", format_seconds(self.seconds_per_iteration) + beside))
        return [*lines, ("Whole run", format_seconds(self.seconds_total))]
