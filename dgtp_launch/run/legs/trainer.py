"""Training and testing as legs, each restarted from the last checkpoint when a task is lost."""

import secrets
from collections import Counter
from dataclasses import dataclass

import numpy as np

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.faults import TaskLostError
from dgtp_launch.cluster.probe import ProbedHost
from dgtp_launch.cluster.rates import FOLLOWS_FLOWS
from dgtp_launch.cluster.supervision import Accounts, Supervisor
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import append_metric
from dgtp_launch.run.legs.follower import LegFollower
from dgtp_launch.run.legs.ledger import Ledger
from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.run.placement.cache_planner import CachePlanner
from dgtp_launch.run.placement.demands import demands_of
from dgtp_launch.run.placement.placer import Arrangement
from dgtp_launch.run.setup import Clock, Setup
from dgtp_launch.run.signals import Signals
from dgtp_launch.spec.control.message import (
    Order,
)
from dgtp_launch.spec.control.orders import RestoreState
from dgtp_launch.spec.control.requests import (
    Shaping,
)
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.leg import Leg
from dgtp_launch.spec.schedule import even_range
from dgtp_launch.spec.shape import Placement

_TRACED_ITERATIONS = 100


@dataclass
class Stretch:
    """A leg that ran to its end."""

    arrangement: Arrangement
    recording: Recording
    accounts: Accounts


@dataclass
class Trainer:
    setup: Setup
    cluster: Cluster
    hosts: list[ProbedHost]
    shaping: list[Shaping]
    cache: CachePlanner
    compressed_share: float | None
    folder: RunFolder
    ledger: Ledger
    clock: Clock
    signals: Signals
    restarts: int = 0
    first_update_time: float | None = None
    last_stretch: Stretch | None = None

    def profile(self, arrangement: Arrangement) -> Stretch:
        return self._run("Profiling", arrangement, self.setup.job.profile_iterations)

    def train(self, arrangement: Arrangement) -> Stretch:
        return self._run("Training", arrangement, None)

    def test(self, arrangement: Arrangement) -> Stretch:
        return self._run("Testing", arrangement, 0)

    def _run(self, label: str, arrangement: Arrangement, most_iterations: int | None) -> Stretch:
        admitted_bits = self.cache.admitted_bits(arrangement.working, arrangement.cache_bytes)
        self._mark("stage", label)
        while True:
            leg = self._leg(arrangement, most_iterations)
            recording = Recording(leg, self.setup.host_names, self.folder, self.clock)
            steps = sum(1 for _ in leg.steps()) if leg.is_test else leg.stop - leg.start
            try:
                with self.setup.progress.bar(label, steps) as bar, self.signals.deferred():
                    follower = LegFollower(self.ledger, recording, bar, self.signals, self.setup.progress)
                    supervisor = Supervisor(self.cluster, self.hosts, self.shaping, leg, follower)
                    stretch = Stretch(
                        arrangement, recording, supervisor.run(admitted_bits, self._states(leg))
                    )
                    if recording.update_times:
                        self.last_stretch = stretch
                return stretch
            except TaskLostError as fault:
                self._prepare_restart(fault)
            finally:
                self.first_update_time = self.first_update_time or next(iter(recording.update_times), None)

    def _prepare_restart(self, fault: TaskLostError) -> None:
        most = self.setup.job.max_restarts
        self.signals.check()
        if self.restarts == most:
            used_up = f" The {most} restarts that --max-restarts allows are used up." if most else ""
            raise RunError(f"{fault}{used_up}")
        self.restarts += 1
        self.ledger.rewind()
        self._mark("restart", str(fault))
        position = f"iteration {self.ledger.saved_iterations}"
        self.setup.progress.note(f"{fault} Restarting from {position} ({self.restarts} of {most}).")

    def _mark(self, kind: str, text: str) -> None:
        append_metric(self.folder.metrics, kind, text=text, seconds=self.clock.seconds())

    def _leg(self, arrangement: Arrangement, most_iterations: int | None) -> Leg:
        placement = arrangement.placement
        setup, start, left = self.setup, self.ledger.saved_iterations, self.ledger.iterations_left
        return Leg(
            job=setup.job,
            model_source=setup.model_source,
            partition=setup.partition,
            shape=setup.shape,
            placement=placement,
            resting=arrangement.resting,
            start=start,
            stop=start + (left if most_iterations is None else min(left, most_iterations)),
            is_test=most_iterations == 0,
            resumed=self.ledger.checkpoint.state is not None,
            traced_iterations=most_iterations or _TRACED_ITERATIONS,
            addresses=[host.address for host in self.hosts],
            threads=self._threads(placement),
            gpus=self._gpus(placement),
            reports_flows=any(each.mode in FOLLOWS_FLOWS for each in self.shaping),
            compressed_share=self.compressed_share,
            token=secrets.token_hex(16),
        )

    def _threads(self, placement: Placement) -> dict[str, int]:
        """Workers divide their host's cores, and their machine's where hosts share one."""
        homes = {
            worker.name: self.setup.hosts[placement[worker.name]]
            for worker in self.setup.shape.tasks("worker")
        }
        on_host = Counter(host.name for host in homes.values())
        on_machine = Counter(host.machine for host in homes.values())
        return {
            worker: max(
                1, int(min(h.cpus / on_host[h.name], (h.machine_cpus or h.cpus) / on_machine[h.machine]))
            )
            for worker, h in homes.items()
        }

    def _gpus(self, placement: Placement) -> dict[str, int]:
        if not demands_of(self.setup, {}, {})["worker"].gpus:
            return {}
        gpus: dict[str, int] = {}
        for worker in self.setup.shape.tasks("worker"):
            host = self.setup.hosts[placement[worker.name]]
            gpus[worker.name] = sum(placement[other] == placement[worker.name] for other in gpus)
            if gpus[worker.name] >= host.gpus:
                raise InputError(f"The plan puts more workers on {host.name} than it has GPUs. Plan again.")
        return gpus

    def _states(self, leg: Leg) -> list[Order]:
        """Each parameter server's shard of the checkpoint. The test uses the best epoch's values."""
        checkpoint = self.ledger.checkpoint
        if (state := checkpoint.state) is None:
            return []
        if leg.is_test and checkpoint.best_values is not None:
            state = np.stack([checkpoint.best_values, *state[1:]])
        return [
            RestoreState(
                to=server.name,
                updates=checkpoint.history.updates,
                blob=state[
                    :, even_range(state.shape[1], leg.shape.parameter_servers, server.number)
                ].tobytes(),
            )
            for server in leg.shape.tasks("ps")
        ]
