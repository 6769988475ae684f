"""What would make a job faster, each change simulated under the same placement."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dgtp_launch.planner.capacity import to_array
from dgtp_launch.planner.inputs.runtime_model import ProfiledJob
from dgtp_launch.planner.search.candidate import PREDICTION_ITERATIONS
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.model import HOST_CORES, IN, MACHINE_CORES, OUT
from dgtp_launch.spec.files.units import format_bandwidth
from dgtp_launch.spec.planning.plan import Advice
from dgtp_launch.spec.shape import Placement

_LEAST_GAIN = 0.02
# Hosts within this share of the busiest are also tried together, since relieving one alone gains little.
_NEARLY_AS_BUSY = 0.7
_MOST_NAMES = 4

_Variant = tuple[str, ProfiledJob, np.ndarray]


def what_would_help(job: ProfiledJob, placement: Placement, seed: int) -> list[Advice]:
    """The changes that gain at least 2%, best first. The list is empty if none does."""
    host_of = to_array(job.shape, placement)
    present = Evaluator(job.model(PREDICTION_ITERATIONS, seed))
    worthwhile = present.seconds(host_of) * (1 - _LEAST_GAIN)
    busy = present.loads.demand / present.loads.supplies
    advice = []
    for change, variant, variant_host_of in _variants(job, host_of, busy, present.loads.machines):
        evaluator = Evaluator(variant.model(PREDICTION_ITERATIONS, seed))
        if evaluator.bound(variant_host_of) < worthwhile and evaluator.seconds(variant_host_of) < worthwhile:
            advice.append(Advice(change=change, seconds_per_iteration=evaluator.seconds(variant_host_of)))
    return sorted(advice, key=lambda item: item.seconds_per_iteration)


def _variants(
    job: ProfiledJob, host_of: np.ndarray, busy: np.ndarray, machines: np.ndarray
) -> Iterator[_Variant]:
    link_busy = busy[[OUT, IN]].max(axis=0)
    busiest = int(link_busy.argmax())
    rate = format_bandwidth(2 * job.hosts[busiest].in_bytes_per_second)
    yield (
        f"A link twice as fast on {job.hosts[busiest].name} ({rate})",
        _faster_links(job, [busiest]),
        host_of,
    )
    if len(crowded := _nearly_busiest(link_busy)) > 1:
        yield f"Links twice as fast on {_names(job, crowded)}", _faster_links(job, crowded), host_of

    crowded = _nearly_busiest(np.maximum(busy[HOST_CORES], busy[MACHINE_CORES, machines]))
    crowded = np.flatnonzero(np.isin(machines, machines[crowded])).tolist()
    yield f"Twice the CPU cores on {_names(job, crowded)}", _more_cores(job, crowded), host_of

    if job.remaining.any():
        change = "More cache, enough to halve the features that are fetched"
        yield change, replace(job, remaining=job.remaining / 2), host_of
    if not job.resting:
        wider, origins = job.with_another_sampler()
        change = f"Another sampler per worker ({wider.shape.samplers_per_worker} in all)"
        yield change, wider, host_of[origins]


def _nearly_busiest(busy: np.ndarray) -> list[int]:
    return np.flatnonzero(busy >= _NEARLY_AS_BUSY * busy.max()).tolist()


def _names(job: ProfiledJob, chosen: list[int]) -> str:
    if len(chosen) == len(job.hosts) > 1:
        return "every host"
    names = [job.hosts[index].name for index in chosen]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more hosts"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _doubled(job: ProfiledJob, chosen: list[int], *keys: str) -> ProfiledJob:
    hosts = list(job.hosts)
    for index in chosen:
        values = hosts[index].model_dump()
        hosts[index] = hosts[index].model_copy(update={key: values[key] and 2 * values[key] for key in keys})
    return replace(job, hosts=hosts)


def _faster_links(job: ProfiledJob, chosen: list[int]) -> ProfiledJob:
    return _doubled(job, chosen, "in_bytes_per_second", "out_bytes_per_second")


def _more_cores(job: ProfiledJob, chosen: list[int]) -> ProfiledJob:
    return _doubled(job, chosen, "cpus", "machine_cpus")
