"""From a site and an arrangement to the description of a leg."""

import secrets
from collections import Counter
from dataclasses import replace
from typing import Any

from dgtp_launch.run.placement.arrangement import Arrangement
from dgtp_launch.run.placement.compression import compressed_share
from dgtp_launch.run.placement.demands import demands_of
from dgtp_launch.run.setup import Setup
from dgtp_launch.run.site import Site
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.leg import InferenceMethod, Leg
from dgtp_launch.spec.rows import RowFormat
from dgtp_launch.spec.shape import Placement, Role, Task


def build_leg(
    site: Site, arrangement: Arrangement | None, inference: InferenceMethod | None = None, **fields: Any
) -> Leg:
    """Without an arrangement, only the predictors run, and the stores if they need them."""
    setup, placement = site.setup, dict(arrangement.placement) if arrangement else {}
    if inference:
        beside_parts: tuple[Role, ...] = ("predictor",) if inference == "layers" else ("store", "predictor")
        placement |= {task.name: setup.store_hosts[task.number] for task in setup.shape.tasks(*beside_parts)}
    shape = replace(setup.shape, parameter_servers=arrangement.servers if arrangement else 1)
    shares = (arrangement and arrangement.batch_shares) or setup.schedule.shares
    return Leg(
        job=setup.job,
        model=setup.model,
        traits=setup.traits,
        data=setup.objective.data_for_hosts,
        partition=setup.partition.model_copy(update={"reading": None}),
        files=site.files,
        holders={
            split: setup.objective.holders(split, setup.data.shares.offsets)
            for split, count in setup.schedule.examples.items()
            if count
        },
        shape=shape,
        schedule=replace(setup.schedule, shares=shares, validates=not inference),
        placement=placement,
        resting=arrangement.resting if arrangement else [],
        server_shares=(arrangement and arrangement.server_shares) or [1] * shape.parameter_servers,
        addresses=[host.address for host in site.hosts],
        threads=_threads(setup, placement, "worker") | _threads(setup, placement, "predictor"),
        gpus=_gpus(site, placement, inference),
        compressed_share=compressed_share(setup),
        column_scales=setup.data.column_scales
        if RowFormat.of(setup.job, setup.partition).is_quantised
        else [],
        token=secrets.token_hex(32),
        inference=inference,
        predictor_bytes=_predictor_bytes(setup, placement),
        **fields,
    )


def _placed(placement: Placement, role: Role) -> Placement:
    return {task: host for task, host in placement.items() if Task.named(task).role == role}


def _threads(setup: Setup, placement: Placement, role: Role) -> dict[str, int]:
    """They divide their host's cores, and their machine's where hosts share one."""
    homes = {task: setup.hosts[host] for task, host in _placed(placement, role).items()}
    on_host = Counter(host.name for host in homes.values())
    on_machine = Counter(host.machine for host in homes.values())
    return {
        task: max(1, int(min(h.cpus / on_host[h.name], (h.machine_cpus or h.cpus) / on_machine[h.machine])))
        for task, h in homes.items()
    }


def _predictor_bytes(setup: Setup, placement: Placement) -> dict[str, int]:
    homes = _placed(placement, "predictor")
    on_host = Counter(homes.values())
    return {task: setup.hosts[host].memory_bytes // on_host[host] for task, host in homes.items()}


def _gpus(site: Site, placement: Placement, inference: InferenceMethod | None) -> dict[str, int]:
    if not demands_of(site.setup)["worker"].gpus:
        return {}
    free, gpus = [host.gpu_ids for host in site.hosts], {}
    for worker, host in _placed(placement, "worker").items():
        if not free[host]:
            name = site.hosts[host].name
            raise InputError(f"The plan puts more workers on {name} than it has GPUs. Plan again.")
        gpus[worker] = free[host].pop(0)
    # A pass over all neighbours is sized by the host's memory and disk, so it stays on the CPU.
    for predictor, host in _placed(placement, "predictor").items() if inference == "sampled" else ():
        if cards := site.hosts[host].gpu_ids:
            gpus[predictor] = cards[Task.named(predictor).number % len(cards)]
    return gpus
