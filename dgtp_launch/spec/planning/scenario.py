"""A cluster and a job that exist only on paper: the input of `dgtp-launch simulate`."""

from typing import Annotated

from pydantic import AfterValidator, Field, model_validator

from dgtp_launch.spec.files.yamlfile import AnyCase, Bandwidth, Size, UserModel
from dgtp_launch.spec.limits import MAX_HOSTS, MAX_TASKS
from dgtp_launch.spec.planning.plan import PlanOptions, SearchMethod
from dgtp_launch.spec.planning.resources import Demand, Demands
from dgtp_launch.spec.shape import ROLES, JobShape

MAX_SIMULATED_FLOWS = 10_000_000

_DEFAULTS = PlanOptions()
_Cores = Annotated[int, Field(ge=1, le=1_000_000)]
_Gpus = Annotated[int, Field(ge=0, le=MAX_TASKS)]
_Tasks = Annotated[int, Field(ge=1, le=MAX_TASKS)]
_Bytes = Annotated[Size, Field(le=1 << 60)]


def _ascending(ends: tuple[int, int]) -> tuple[int, int]:
    if ends[0] > ends[1]:
        raise ValueError("has the larger value first. Write [least, most].")
    return ends


class ScenarioHost(UserModel):
    name: str | None = None
    count: int = Field(1, ge=1, le=MAX_HOSTS)
    """How many hosts are like this one."""
    cpus: float = Field(gt=0)
    mem: _Bytes
    gpus: _Gpus = 0
    slots: int | None = Field(None, ge=0, le=MAX_TASKS)
    bw: Bandwidth | None = None
    bw_in: Bandwidth | None = None
    bw_out: Bandwidth | None = None
    speed: float = Field(1.0, ge=0.001, le=1000)
    """A task's time on this host is its `seconds` divided by this."""

    @model_validator(mode="after")
    def _has_bandwidth(self) -> "ScenarioHost":
        if self.bw is None and None in (self.bw_in, self.bw_out):
            raise ValueError("has no bandwidth. Give bw, or both bw_in and bw_out.")
        return self


class RandomHosts(UserModel):
    """Hosts drawn evenly from ranges, again and again until the job fits."""

    count: int = Field(ge=1, le=MAX_HOSTS)
    cpus: Annotated[tuple[_Cores, _Cores], AfterValidator(_ascending)]
    mem: Annotated[tuple[_Bytes, _Bytes], AfterValidator(_ascending)]
    gpus: Annotated[tuple[_Gpus, _Gpus], AfterValidator(_ascending)] = (0, 0)
    bw: list[Bandwidth] = Field(min_length=1)
    """The choices."""


class ScenarioRole(UserModel):
    """What each task of one role takes."""

    seconds: float = Field(ge=0, le=1e6)
    """Per iteration, at speed 1."""
    cpus: float = Field(0.0, ge=0, le=1e6)
    mem: _Bytes = 0
    gpus: _Gpus = 0


class Traffic(UserModel):
    sampled: _Bytes
    """What one sampler gets from all stores in one iteration, and passes to its worker."""
    model: _Bytes
    """One worker's gradients, and the parameters that it gets back."""
    peak_to_mean: float = Field(1.0, ge=1, le=100)
    """The largest transfer from a store to a sampler, over its mean."""
    locality: float = Field(0.0, ge=0, le=1)
    """The share of `sampled` that comes from the worker's home partition. All stores split the rest."""


class Search(UserModel):
    method: Annotated[SearchMethod, AnyCase] = _DEFAULTS.search
    seconds: float = Field(_DEFAULTS.search_seconds, gt=0)
    violation_tolerance: float = Field(_DEFAULTS.violation_tolerance, ge=0)
    inverse_temperature: float = Field(_DEFAULTS.inverse_temperature, gt=0)


class Scenario(UserModel):
    hosts: list[ScenarioHost] = Field([])
    random_hosts: RandomHosts | None = None
    workers: _Tasks
    samplers_per_worker: _Tasks = 2
    parameter_servers: _Tasks = 1
    store: ScenarioRole
    sampler: ScenarioRole
    worker: ScenarioRole
    ps: ScenarioRole
    traffic: Traffic
    iterations: int = Field(20, ge=1, le=100_000)
    seed: int = Field(0, ge=0)
    search: Search = Search()

    @model_validator(mode="after")
    def _has_a_workable_size(self) -> "Scenario":
        if bool(self.hosts) == bool(self.random_hosts):
            raise ValueError("needs either hosts or random_hosts. Give exactly one of them.")
        shape = self.shape
        if shape.stores > MAX_HOSTS:
            raise ValueError(f"has {shape.stores:,} hosts. Use at most {MAX_HOSTS:,}.")
        if (tasks := sum(shape.count(role) for role in ROLES)) > MAX_TASKS:
            raise ValueError(f"has {tasks:,} tasks. Use at most {MAX_TASKS:,}.")
        flows = shape.count("sampler") * (shape.stores + 1) + 2 * shape.workers * shape.parameter_servers
        if flows * self.iterations > MAX_SIMULATED_FLOWS:
            raise ValueError(
                f"has {flows * self.iterations:,} flows to simulate; the limit is {MAX_SIMULATED_FLOWS:,}. "
                "Use fewer iterations, hosts or samplers."
            )
        return self

    @property
    def shape(self) -> JobShape:
        stores = self.random_hosts.count if self.random_hosts else sum(host.count for host in self.hosts)
        return JobShape(stores, self.workers, self.samplers_per_worker, self.parameter_servers)

    @property
    def demands(self) -> Demands:
        roles = {role: getattr(self, role) for role in ROLES}
        return {
            key: Demand(cpus=role.cpus, memory_bytes=role.mem, gpus=role.gpus) for key, role in roles.items()
        }

    @property
    def options(self) -> PlanOptions:
        return PlanOptions(
            search=self.search.method,
            search_seconds=self.search.seconds,
            violation_tolerance=self.search.violation_tolerance,
            inverse_temperature=self.search.inverse_temperature,
            seed=self.seed,
        )
