"""What a run is made of before any task starts: its job, data, model and hosts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from dgtp_launch.learning.objectives import Objective, objective_class
from dgtp_launch.run.checkpoints.embeddings import EmbeddingOrder
from dgtp_launch.run.inputs.data import RunData
from dgtp_launch.run.inputs.embedded import learned_widths
from dgtp_launch.run.inputs.workers import checked_shape
from dgtp_launch.run.numbering import Numbering
from dgtp_launch.spec.data.dataset import SPLITS
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.limits import MAX_TASKS
from dgtp_launch.spec.model import ModelCode, ModelSpec, ModelTraits
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.schedule import Schedule
from dgtp_launch.spec.shape import JobShape


@dataclass(frozen=True)
class Setup:
    """When the hosts change, the run gets another."""

    job: Job
    code: ModelCode | None
    data: RunData
    progress: Progress
    traits: ModelTraits = field(default_factory=ModelTraits)
    hosts: list[HostResources] = field(default_factory=list)
    store_hosts: list[int] = field(default_factory=list)
    """The host of each part."""
    most_workers: int = MAX_TASKS
    """Fewer than the job's, if the rest were lost with their hosts. The global batch stays."""
    numbering: Numbering | None = None
    """Only at `predict`, for a user's model."""

    @property
    def partition(self) -> Partition:
        return self.data.partition

    @cached_property
    def objective(self) -> Objective:
        return objective_class(self.job.task, self.partition.types)(
            self.job, self.data.description, self.partition, self.data.array
        )

    @cached_property
    def model(self) -> ModelSpec:
        job, types = self.job, self.partition.types
        if self.numbering:
            sized = zip(types.node_types, self.numbering.trained_counts, strict=True)
            node_types = [each.model_copy(update={"nodes": count}) for each, count in sized]
            types = types.model_copy(update={"node_types": node_types})
        of_edges, width = types.listed == "edges", self.objective.output_width
        return ModelSpec(
            built_in=job.built_in_model,
            code=self.code,
            arguments=job.model_arg,
            task="link" if of_edges else job.task,
            types=types,
            learned_widths=learned_widths(job, self.partition.types),
            hidden=job.hidden,
            out_width=job.hidden if of_edges else width,
            edge_outputs=width * of_edges,
            two_classes=self.objective.two_classes and not of_edges,
            layers=len(job.fanout),
            dropout=job.dropout,
            seed=job.seed,
            degrees=bool(job.degrees),
            highest_ids=self.numbering.highest_ids if self.numbering else [],
        )

    @cached_property
    def embeddings(self) -> EmbeddingOrder:
        return EmbeddingOrder(self.data, self.model.learned_widths)

    @property
    def wanted_workers(self) -> int:
        return self.job.workers or _usual_workers(self.hosts)

    @cached_property
    def shape(self) -> JobShape:
        """As the job is profiled. A plan may choose another number of parameter servers."""
        asked = checked_shape(self.job, self.partition.parts, self.wanted_workers)
        return replace(asked, workers=min(asked.workers, self.most_workers))

    @cached_property
    def schedule(self) -> Schedule:
        """With equal shares. A partition that was made for predicting has no examples."""
        sizes = self.partition.split_sizes
        examples = {split: sizes[split] and self.objective.count(split) for split in SPLITS}
        return Schedule(
            examples, self.wanted_workers * self.job.batch_size, [1] * self.shape.workers, self.job.seed
        )

    @property
    def job_digest(self) -> str:
        return self.job.digest(self.code.identity if self.code else None)

    @property
    def has_nothing_to_place(self) -> bool:
        """Whether all hosts are this machine. The demo, and a job that asks for a placement, still search."""
        job = self.job
        is_asked = job.model_fields_set & {"placement", "search", "search_seconds", "mu", "beta"}
        is_demo = not (job.dataset or job.edges) or job.dataset == "demo"
        return all(host.runs_launcher for host in self.hosts) and not (is_asked or is_demo)

    @property
    def host_names(self) -> list[str]:
        return [host.name for host in self.hosts]


def _room(host: HostResources, wanted: int) -> int:
    return wanted if host.slots is None else min(wanted, host.slots)


def _usual_workers(hosts: Sequence[HostResources]) -> int:
    return sum(_room(host, host.gpus) for host in hosts) or sum(_room(host, 1) for host in hosts) or 1


def room_for_workers(hosts: Sequence[HostResources]) -> int:
    return sum(_room(host, host.gpus) for host in hosts) or sum(_room(host, MAX_TASKS) for host in hosts) or 1
