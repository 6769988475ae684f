"""A job's settings. Each field is a key of the job file and a flag of the command line."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import ConfigDict, Field

from dgtp_launch.spec.data.dataset import DataOptions, TaskKind
from dgtp_launch.spec.data.preparation import Partitioner, Preparation
from dgtp_launch.spec.files.job_paths import anchored
from dgtp_launch.spec.files.job_values import (
    METRICS,
    CacheSetting,
    CountOrAuto,
    Fanout,
    MetricName,
    ModelArguments,
    ModelReference,
    Names,
    SharesOrTimes,
    Spellings,
)
from dgtp_launch.spec.files.yamlfile import AnyCase, Size, UserModel, read_yaml, validate
from dgtp_launch.spec.limits import MAX_HOSTS
from dgtp_launch.spec.model import BUILT_IN_MODELS
from dgtp_launch.spec.planning.plan import PlacementStrategy, SearchMethod

_DEMO_BATCH_SIZE = 64
_DATA_NAMES = {"dataset", "nodes", "edges"}
_NO_FLAGS = (
    *("edge_data", "split_times", "is_inspected", "as_format_2", "as_format_3"),
    *("trained_schema", "trained_types", "for_prediction"),
)
DATA_KEYS = [key for key in DataOptions.model_fields if key not in _NO_FLAGS]
PREDICTION_KEYS = [
    *(key for key in DATA_KEYS if key not in ("task", "scale", "text", "edge_features", "past_labels")),
    *(
        "hosts",
        "connect",
        "ssh_config",
        "data_dir",
        "memory",
        "partitioner",
        "parts",
        "stores",
        "device",
        "evaluation",
    ),
    *("shaping", "cache", "compress", "encrypt", "max_restarts", "silence_seconds"),
]


class StatedDemand(UserModel):
    cpus: float | None = Field(None, ge=0)
    mem: Size | None = None
    gpus: int | None = Field(None, ge=0, le=1)


class StatedDemands(UserModel):
    store: StatedDemand = StatedDemand()
    sampler: StatedDemand = StatedDemand()
    worker: StatedDemand = StatedDemand()
    ps: StatedDemand = StatedDemand()


RequestedShaping = Literal["auto", "tc", "tc-strict", "pacing", "off"]


class Job(UserModel):
    model_config = ConfigDict(protected_namespaces=())

    version: int = Field(1, ge=1, le=1, description="The job file's format.")

    hosts: Path | None = Field(None, description="The hosts file. Default: loopback.")
    dataset: str | None = Field(
        None, min_length=1, description="A name or a path. Default: a generated demo."
    )
    out: Path | None = Field(None, description="A new folder for results. Default: runs/NAME.")
    ssh_config: Path | None = Field(None, description="An SSH config in place of ~/.ssh/config.")
    connect: Annotated[Literal["auto", "ssh", "slurm"], AnyCase] = Field(
        "auto", description="auto is Slurm in an allocation of several nodes, without --hosts."
    )
    data_dir: Path | None = Field(None, description="Where data sets and partitions are kept.")
    memory: Size | None = Field(
        None, gt=0, description="What the launcher may use. Default: 80% of what it is allowed."
    )
    partitioner: Annotated[Partitioner, AnyCase] = Field("auto", description="auto is METIS where it fits.")
    dgl_copy: bool | None = Field(None, description="Write DGL's format too. Default: only `partition` does.")

    nodes: Path | None = Field(None, description="A table of nodes, in place of --dataset.")
    edges: Path | None = Field(None, description="A table of edges, with --nodes or alone.")
    id: str | None = Field(None, min_length=1, description="The column with each node's id.")
    source: str | None = Field(None, min_length=1, description="The column with each edge's source.")
    destination: str | None = Field(
        None, min_length=1, description="The column with each edge's destination."
    )
    missing: Spellings | None = Field(
        None, description="How no value is written. Default: NA, null and more."
    )
    relation: str | None = Field(
        None, min_length=1, description="The column of --edges with each edge's type."
    )
    label: str | None = Field(None, min_length=1, description="The column or array to predict.")
    edge_label: str | None = Field(None, min_length=1, description="The column of edges to predict.")
    examples: Path | None = Field(None, description="A table with rows of a node's id, a time and a label.")
    time: str | None = Field(None, min_length=1, description="The column that splits and sampling follow.")
    time_format: str | None = Field(
        None, min_length=1, description="day-first, seconds, %d/%m/%y or the like. Default: by values."
    )
    past_labels: bool = Field(False, description="Make earlier edges' labels inputs.")
    edge_features: bool | None = Field(
        None, description="Encode the edges' columns for the model. Default: by data."
    )
    features: Names = Field([], description="The columns to learn from, or a .npy matrix.")
    ignore: Names = Field([], description="Columns to leave out.")
    scale: Annotated[Literal["auto", "standard", "off"], AnyCase] = Field(
        "auto", description="auto mends a table's badly scaled columns."
    )
    text: str = Field("auto", min_length=1, description="auto, hash, off, or a sentence model.")
    split: SharesOrTimes | None = Field(
        None, description="Shares of train, valid and test; or when the last two begin."
    )
    self_loops: bool = Field(False, description="Give every node an edge to itself.")
    directed: bool = Field(False, description="Count edges from .npz and tables one way only.")
    task: Annotated[TaskKind, AnyCase] = Field("classify", description="classify, regress or link.")
    target: str | None = Field(
        None, min_length=1, description="The node or edge type to predict, in a heterogeneous graph."
    )

    workers: int | None = Field(None, ge=1, description="Default: one per GPU, else one per host.")
    samplers_per_worker: int = Field(2, ge=1, description="Samplers that feed each worker.")
    parameter_servers: CountOrAuto = Field(
        1, description="Tasks that share the parameters. auto lets the plan choose."
    )
    parts: int | None = Field(None, ge=1, le=MAX_HOSTS, description="Default: one per host, if those fit.")
    stores: Annotated[Literal["planned", "fixed"], AnyCase] = Field(
        "planned", description="fixed keeps part i on host i, as the paper does."
    )
    device: Annotated[Literal["auto", "cpu", "cuda"], AnyCase] = Field(
        "auto", description="auto uses the GPUs that work."
    )
    demands: StatedDemands = Field(StatedDemands(), description="What each kind of task occupies.")

    model: ModelReference = Field(None, description="sage (the default), gcn, gat or FILE.py:NAME.")
    model_arg: ModelArguments = Field([], description="A further argument of the model; repeatable.")
    batch_size: int = Field(2000, ge=1, le=2**31 - 1, description="Training nodes or edges per worker.")
    fanout: Fanout = Field(
        [5, 10, 15], min_length=1, max_length=16, description="Neighbours per layer, input first."
    )
    temporal_sampling: Annotated[Literal["recent", "uniform"], AnyCase] = Field(
        "recent", description="Which of the edges before an example's time are drawn."
    )
    hidden: int = Field(256, ge=1, le=65536, description="Width of the hidden layers.")
    embed: Names = Field([], description="Node types, or all, that learn embeddings beside their features.")
    degrees: bool | None = Field(
        None, description="Give a built-in model each node's degree. Default: by data."
    )
    embedding_width: int | None = Field(None, ge=1, le=65536, description="Default: --hidden, up to 128.")
    lr: float = Field(0.001, gt=0, description="The learning rate.")
    embedding_lr: float | None = Field(None, gt=0, description="That of learned embeddings. Default: --lr.")
    optimizer: Annotated[Literal["adam", "adamw", "sgd"], AnyCase] = Field("adam", description="As in torch.")
    weight_decay: float | None = Field(None, ge=0, description="Default: 0, or 0.01 for adamw.")
    lr_schedule: Annotated[Literal["constant", "cosine"], AnyCase] = Field(
        "constant", description="cosine falls to 0 by the last iteration."
    )
    class_weights: Annotated[Literal["none", "balanced"], AnyCase] = Field(
        "none", description="balanced makes rare classes count as much as common ones."
    )
    link_loss: Annotated[Literal["bce", "bpr", "softmax"] | None, AnyCase] = Field(
        None, description="How a link is set against its negatives. Default: by metric."
    )
    negatives: int = Field(
        1, ge=1, le=10000, description="Random nodes that each training edge is set against."
    )
    dropout: float = Field(0.5, ge=0, lt=1, description="Dropout between layers.")
    epochs: int = Field(10, ge=1, description="Passes over the training nodes.")
    target_accuracy: float | None = Field(None, gt=0, le=1, description="Stop at this validation accuracy.")
    patience: int | None = Field(None, ge=1, description="Stop after this many epochs without a gain.")
    metric: MetricName | None = Field(
        None, description=f"{', '.join(METRICS)}, hits@K, recall@K or ndcg@K. Default: by task."
    )
    evaluation: Annotated[Literal["auto", "sampled", "full"], AnyCase] = Field(
        "auto", description="Whether validation and the test see every neighbour."
    )
    tensorboard: bool = Field(False, description="Write event files to the run folder.")
    seed: int = Field(0, ge=0, le=2**63 - 1, description="Decides weights, batches and dropout.")
    train_nodes: Annotated[Literal["local", "random"], AnyCase] = Field(
        "local", description="Draw batches from a home partition, or from all."
    )
    skip_test: bool = Field(False, description="Do not score the test nodes.")

    profile_iterations: int = Field(50, ge=1, le=10000, description="Iterations to profile before planning.")
    placement: Annotated[PlacementStrategy, AnyCase] = Field("etp", description="How tasks are placed.")
    plan: Path | None = Field(None, description="Run this saved plan, without profiling.")
    balance: bool | None = Field(
        None, description="Give faster workers more of each batch. Default: for built-in models."
    )
    replan: bool = Field(True, description="Measure and plan again when iterations stay slow.")
    search: Annotated[SearchMethod, AnyCase] = Field(
        "fast", description="Our search, or the paper's plain ETP."
    )
    search_seconds: float = Field(30, gt=0, description="The longest that the search may take.")
    mu: float = Field(1.0, ge=0, description="How far over capacity the search may wander.")
    beta: float = Field(0.1, gt=0, description="How strongly the search prefers better placements.")
    shaping: Annotated[RequestedShaping, AnyCase] = Field("auto", description="How flow rates are enforced.")
    priority: bool = Field(True, description="Under tc, send gradients and sampling before features.")
    cache: CacheSetting = Field("auto", description="Memory per host for other hosts' features.")
    sums: Annotated[Literal["auto", "off"], AnyCase] = Field(
        "auto", description="Let stores send sums of rows, where that is exact and less."
    )
    compress: bool = Field(True, description="Compress features losslessly where slow links repay it.")
    encrypt: bool = Field(True, description="Encrypt and authenticate the traffic between hosts.")
    wire_dtype: Annotated[Literal["native", "float16", "int8"], AnyCase] = Field(
        "native", description="Rounds rows: float16 halves their traffic, and int8 quarters it."
    )
    precision: Annotated[Literal["float32", "bfloat16"], AnyCase] = Field(
        "float32", description="bfloat16 rounds gradients, and products where that is faster."
    )

    checkpoint_seconds: float = Field(300, gt=0, description="Time between checkpoints within an epoch.")
    max_restarts: int = Field(3, ge=0, description="How often a lost task or host may restart the job.")
    silence_seconds: float = Field(20, ge=3, description="Silence after which a task or host counts as lost.")

    @property
    def data(self) -> DataOptions:
        values = self.model_dump(include=set(DATA_KEYS))
        if self.split and isinstance(self.split[0], str):
            values["split_times"] = values.pop("split")
        return DataOptions(**values, edge_data=not self.built_in_model)

    @property
    def preparation(self) -> Preparation:
        dgl_copy: Literal["yes", "no"] = "yes" if self.dgl_copy else "no"
        return Preparation(memory_bytes=self.memory, partitioner=self.partitioner, dgl_copy=dgl_copy)

    @property
    def built_in_model(self) -> str | None:
        return "sage" if self.model is None else self.model if self.model in BUILT_IN_MODELS else None

    def digest(self, model_source: str | None) -> str:
        """Covers the settings that decide a profile's times and volumes."""
        keys = {"batch_size", "fanout", "hidden", "train_nodes", "wire_dtype"}
        # At their defaults these are left out, so that files from before they existed stay valid.
        later_keys = {"compress", "sums", "task", "negatives", "model_arg", "embed", "embedding_width"}
        later_keys |= {
            "link_loss",
            "degrees",
            "temporal_sampling",
            "edge_features",
            "past_labels",
            "precision",
        }
        keys.update(self.model_dump(include=later_keys, exclude_defaults=True))
        name = self.model and self.model.rpartition(":")[2]
        content = json.dumps([self.model_dump(include=keys), name, model_source], sort_keys=True)
        return hashlib.sha256(content.encode()).hexdigest()[:16]

    def to_yaml(self) -> str:
        values = self.model_dump(mode="json", exclude={"out"}, exclude_none=True)
        return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)


def flag_name(key: str) -> str:
    return "--" + key.replace("_", "-")


def load_job(file: Path | None, flags: Mapping[str, Any]) -> Job:
    """Flags override the file. Paths become absolute; those in the file count from its folder."""
    given = anchored({key: value for key, value in flags.items() if value is not None}, Path())
    values = anchored(read_yaml(file, "job file"), file.parent) if file else {}
    # A flag that names the data in one way replaces the file's naming it in the other.
    if given.keys() & _DATA_NAMES:
        replaced = _DATA_NAMES if "dataset" in given else {"dataset"}
        values = {key: value for key, value in values.items() if key not in replaced}
    values |= given
    if all(values.get(key) is None for key in _DATA_NAMES):
        values.setdefault("batch_size", _DEMO_BATCH_SIZE)

    def describe(dotted_key: str) -> str:
        key = dotted_key.partition(".")[0]
        if key in given:
            return flag_name(key)
        return f"{file}: {dotted_key}" if key else str(file or "The job")

    return validate(Job, values, describe)
