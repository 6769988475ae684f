"""The hosts that a run is using now, with their parts staged and their shaping open."""

from dataclasses import replace
from pathlib import Path

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.connection import HostLostError
from dgtp_launch.cluster.probing.hosts import ProbedHost
from dgtp_launch.cluster.probing.links import connection_problems, measure_links
from dgtp_launch.cluster.probing.probe import probe_returned, resources_of
from dgtp_launch.cluster.rates import open_shaping
from dgtp_launch.cluster.staging import stage_files
from dgtp_launch.data.derived import node_array
from dgtp_launch.data.shares import Excerpt
from dgtp_launch.run.inputs.model_size import relational_parameters, require_model_fits
from dgtp_launch.run.inputs.model_trial import preload, try_model, with_traits
from dgtp_launch.run.inputs.parts import choose_store_hosts
from dgtp_launch.run.placement.lossy import rounding_notes
from dgtp_launch.run.placement.saved_plan import load_plan
from dgtp_launch.run.setup import Setup, room_for_workers
from dgtp_launch.spec.control.legs import StopLeg
from dgtp_launch.spec.control.requests import Shaping
from dgtp_launch.spec.data.partition import ArrayFile
from dgtp_launch.spec.errors import InputError, Interrupted, LaunchError, RunError
from dgtp_launch.spec.files.units import format_bandwidth
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.planning.plan import Plan
from dgtp_launch.spec.planning.resources import HostResources

# A busy host measures its link this much too low, so a smaller change is not believed.
_LEAST_LINK_CHANGE = 1.3


class Site:
    def __init__(self, cluster: Cluster, hosts: list[ProbedHost], setup: Setup) -> None:
        self.cluster, self.hosts, self.setup = cluster, hosts, setup
        self.given_plan: Plan | None = None
        self.files: dict[str, str] = {}
        """The SHA-256 of each array that is staged somewhere."""
        self.shaping: list[Shaping] = []
        self.early_losses: list[str] = []
        """In words, the hosts that were lost before any task had started."""
        self._best_links = {host.name: _slower_way(host) for host in resources_of(hosts)}
        while True:
            try:
                return self._open(hosts)
            except HostLostError as error:
                if setup.job.stores == "fixed" or not setup.job.max_restarts or len(self.hosts) == 1:
                    raise
                self._drop(error.host)
                self.early_losses.append(f"{error} Going on with the other hosts.")
                setup.progress.note(self.early_losses[-1])

    def _open(self, listed: list[ProbedHost]) -> None:
        if not self.setup.hosts:
            sized = replace(self.setup, hosts=resources_of(listed))
            # The first check comes before a host would run out of memory in building the model.
            require_model_fits(sized, relational_parameters(sized.model))
            traits = try_model(self.setup, self.hosts)
            require_model_fits(sized, traits.parameter_count)
            for note in traits.notes + rounding_notes(sized):
                self.setup.progress.note(note)
            for warning in traits.warnings:
                self.setup.progress.note(f"Warning: {warning}")
            if self.setup.numbering:
                self.setup.numbering.check(traits, self.setup.progress)
            # Lost hosts count too, so that the global batch is an undisturbed run's.
            setup = replace(with_traits(self.setup, traits), hosts=resources_of(listed))
            self.setup = replace(setup, job=setup.job.model_copy(update={"workers": setup.wanted_workers}))
        if self.early_losses:
            return self._settle_anew()
        self.given_plan = load_plan(self.setup, self.setup.job.plan) if self.setup.job.plan else None
        self._settle()

    def go_on_without(self, lost: Host) -> None:
        """Raises if the rest cannot hold the graph, or if another host turns out to be lost too."""
        self._drop(lost)
        if not self.hosts:
            raise InputError("No host is left.")
        self.cluster.ask_all(StopLeg())
        while not self.cluster.events.empty():
            self.cluster.events.get()
        self._settle_anew()

    def check_network(self) -> None:
        """Between legs. A host that SSH reaches, but its peers do not, is lost as well."""
        if len(self.hosts) > 1 and not self.hosts[0].agent.host.loopback and connection_problems(self.hosts):
            self.measure_again()

    def admit_returned(self) -> list[str]:
        """Between legs: take back the hosts that answer again, and name them."""
        admitted, setup = [], self.setup
        for agent in self.cluster.returned():
            try:
                host = probe_returned(agent, self.hosts, setup.progress, setup.job.device)
                preload(setup.code, [host])
                if try_model(setup, [host]).tensors != setup.traits.tensors:
                    raise RunError("its model differs from the others'.")
            except Interrupted:
                raise
            except LaunchError as error:
                setup.progress.note(f"{agent.host.name} answers again, but is not used: {error}")
                self.cluster.drop(agent.host)
                continue
            self.cluster.admit(agent)
            self.hosts = sorted([*self.hosts, host], key=lambda each: self.cluster.agents.index(each.agent))
            admitted.append(host.name)
        if admitted:
            self._settle_anew()
        return admitted

    def measure_again(self) -> list[str]:
        """Between legs: have the shaping follow each link that has changed, and describe those."""
        before = self.setup.hosts
        try:
            measure_links(self.hosts, self.setup.progress)
        except InputError as error:  # no single host is at fault, as when two cannot reach each other
            last = self.hosts[-1]
            raise HostLostError(last.agent.host, f"{error} {last.name} is left out.") from None
        for host, then in zip(self.hosts, before, strict=True):
            for way in ("in_bytes_per_second", "out_bytes_per_second"):
                old, new = getattr(then, way), getattr(host, way)
                if new and max(new / old, old / new) < _LEAST_LINK_CHANGE:
                    setattr(host, way, old)
        self.setup = replace(self.setup, hosts=resources_of(self.hosts))
        changes = [
            f"{now.name} from {format_bandwidth(_slower_way(then))} to {format_bandwidth(_slower_way(now))}"
            for then, now in zip(before, self.setup.hosts, strict=True)
            if _links(then) != _links(now)
        ]
        if changes:
            self.shaping = open_shaping(self.hosts, self.setup.job.shaping)
        return changes

    @property
    def is_degraded(self) -> bool:
        """Whether some link is held to well below what it began with."""
        return any(_slower_way(host) < self._best_links[host.name] / 2 for host in self.setup.hosts)

    def _drop(self, lost: Host) -> None:
        self.cluster.drop(lost)
        self.hosts = [host for host in self.hosts if host.name != lost.name]

    def _settle_anew(self) -> None:
        resources, self.given_plan = resources_of(self.hosts), None
        self.setup = replace(self.setup, hosts=resources, most_workers=room_for_workers(resources))
        self._settle()

    def _settle(self) -> None:
        setup, plan = self.setup, self.given_plan
        stores = setup.shape.tasks("store")
        store_hosts = (
            [plan.placement[s.name] for s in stores] if plan else choose_store_hosts(setup, self.hosts)
        )
        self.setup = replace(setup, store_hosts=store_hosts)
        self._stage()
        self.shaping = open_shaping(self.hosts, setup.job.shaping)

    def _stage(self) -> None:
        """Each host gets its own parts with their shares of the splits, and the model's values by node."""
        setup, partition, folder = self.setup, self.setup.partition, self.setup.data.folder
        given = setup.numbering.files if setup.numbering else {}
        common: dict[str, tuple[Path | Excerpt, ArrayFile]] = {
            name: given.get(name) or node_array(partition, folder, name) for name in setup.traits.node_arrays
        }
        held = [dict(common) for _ in self.hosts]
        for part, host in enumerate(setup.store_hosts):
            held[host] |= {n: (folder / f"{n}.npy", partition.files[n]) for n in partition.own_arrays(part)}
            held[host] |= setup.data.shares.files[part]
        self.files = {name: file.sha256 for files in held for name, (_, file) in files.items()}
        stage_files(
            [(host.agent, dict(files.values())) for host, files in zip(self.hosts, held, strict=True)],
            setup.progress,
        )


def _links(host: HostResources) -> tuple[float, float]:
    return host.in_bytes_per_second, host.out_bytes_per_second


def _slower_way(host: HostResources) -> float:
    return min(_links(host))
