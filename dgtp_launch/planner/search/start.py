"""Placements that need no profile. This runs before the first iteration, so it must not import numba."""

from collections.abc import Sequence

import numpy as np

from dgtp_launch.planner.capacity import Capacity, how_many_fit, task_indices, teams, to_placement
from dgtp_launch.planner.inputs.guess import Guess
from dgtp_launch.planner.search.ifs import feasible_placement
from dgtp_launch.planner.search.shortage import refusal
from dgtp_launch.spec.planning.plan import PlacementStrategy
from dgtp_launch.spec.planning.resources import Demands, HostResources
from dgtp_launch.spec.shape import JobShape, Placement

_RANDOM_ATTEMPTS = 20
_UNPLACED = -1
# A guess is rough, so the profile leaves co-location only for this much less time.
_LEAST_GUESSED_GAIN = 0.3


def initial_placement(
    shape: JobShape,
    hosts: list[HostResources],
    demands: Demands,
    strategy: PlacementStrategy,
    seed: int,
    store_hosts: Sequence[int] | None = None,
    guess: Guess | None = None,
) -> Placement:
    """A placement that fits, or an InputError that says what is short."""
    capacity = Capacity(shape, hosts, demands, store_hosts)
    host_of = scattered(capacity, seed) if strategy == "random" else colocated(capacity)
    if strategy == "etp" and guess:
        host_of = _off_slow_links(capacity, guess, host_of)
    return to_placement(shape, host_of)


def _off_slow_links(capacity: Capacity, guess: Guess, together: np.ndarray) -> np.ndarray:
    """Try the servers on the fastest links, alone and with the workers gathered on ever fewer hosts."""
    shape, hosts = capacity.shape, capacity.hosts
    links = np.array([min(host.in_bytes_per_second, host.out_bytes_per_second) for host in hosts])
    cores = np.array([host.cpus for host in hosts])
    ranked = np.lexsort((-cores, -links))
    sizes = {1 << power for power in range(len(hosts).bit_length())}
    sizes |= {int((links >= links.max() / slower).sum()) for slower in (2, 8)}
    groups = [ranked[:size] for size in sorted(sizes, reverse=True)] + [np.array([cores.argmax()])]
    usual_homes = together[task_indices(shape, "worker")].tolist()
    tried = [colocated(capacity, usual_homes, ranked.tolist())]
    for group in groups:
        # Each further worker goes where it has the most cores.
        turns = np.arange(1, shape.workers + 1)[:, None] / cores[group]
        places = group[np.argsort(turns, axis=None, kind="stable")[: shape.workers] % len(group)]
        tried.append(colocated(capacity, deal(places.tolist(), usual_homes), group.tolist()))
    safe = [host_of for host_of in tried if not guess.crowds_memory(capacity, host_of, together)]
    best = min([together, *safe], key=lambda host_of: guess.seconds(capacity, host_of))
    gains = guess.seconds(capacity, best) < guess.seconds(capacity, together) * (1 - _LEAST_GUESSED_GAIN)
    return best if gains else together


def packed(capacity: Capacity, rng: np.random.Generator) -> np.ndarray:
    """IFS's placement, or the refusal."""
    host_of = feasible_placement(capacity, rng)
    if host_of is None:
        raise refusal(capacity)
    return host_of


class _Draft:
    """A placement being filled in."""

    def __init__(self, capacity: Capacity) -> None:
        self._needs = capacity.needs
        self._free = capacity.beside_stores()
        self.host_of = np.full(len(capacity.needs), _UNPLACED)
        self.host_of[: capacity.shape.stores] = capacity.store_hosts

    def room(self, tasks: np.ndarray) -> np.ndarray:
        """How many times each host could take these tasks together."""
        return how_many_fit(self._free, self._needs[tasks].sum(axis=0), len(self._needs))

    def put(self, tasks: np.ndarray, host: int) -> None:
        """Place the tasks together, if none has a host yet and they fit."""
        if (self.host_of[tasks] == _UNPLACED).all() and self.room(tasks)[host] > 0:
            self.host_of[tasks] = host
            self._free[host] -= self._needs[tasks].sum(axis=0)

    def put_near(self, tasks: np.ndarray, host: int) -> None:
        """On `host`, or else where there is most room."""
        self.put(tasks, host)
        self.put(tasks, int(self.room(tasks).argmax()))

    def complete(self) -> bool:
        return bool((self.host_of != _UNPLACED).all() and (self.room(np.arange(0)) >= 0).all())


def colocated(
    capacity: Capacity, homes: list[int] | None = None, server_hosts: list[int] | None = None
) -> np.ndarray:
    """DistDGL's placement: each worker with its samplers, at its home part where there is room.

    `homes` wishes the workers elsewhere. The servers go round `server_hosts`, or round all hosts.
    """
    shape = capacity.shape
    draft = _Draft(capacity)
    server_hosts = server_hosts or list(range(len(capacity.hosts)))
    homes = homes or [int(capacity.store_hosts[shape.home_of(worker)]) for worker in shape.tasks("worker")]
    members = teams(shape)
    for team, home in zip(members, homes, strict=True):
        draft.put(team, home)
    # Whole teams first, then workers with ever fewer of their samplers.
    for size in range(members.shape[1], 0, -1):
        for team, home in zip(members, homes, strict=True):
            draft.put_near(team[:size], home)
    for team, home in zip(members, homes, strict=True):
        for sampler in team[1:, None]:
            draft.put_near(sampler, home)
    for number, server in enumerate(task_indices(shape, "ps")[:, None]):
        draft.put_near(server, server_hosts[number % len(server_hosts)])
    if draft.complete():
        return draft.host_of
    return _regrouped(shape, packed(capacity, np.random.default_rng(0)), homes)


def _regrouped(shape: JobShape, host_of: np.ndarray, homes: list[int]) -> np.ndarray:
    """As many of each role on each host, but with workers at home and samplers beside them if possible."""
    workers, samplers = task_indices(shape, "worker"), task_indices(shape, "sampler")
    host_of[workers] = deal(host_of[workers].tolist(), homes)
    wishes = np.repeat(host_of[workers], shape.samplers_per_worker)
    host_of[samplers] = deal(host_of[samplers].tolist(), wishes.tolist())
    return host_of


def deal(places: list[int], wishes: list[int]) -> list[int]:
    """A place for each wish: the one wished for while it lasts, else any that is left."""
    granted = {}
    for index, wish in enumerate(wishes):
        if wish in places:
            granted[index] = places.pop(places.index(wish))
    return [granted[index] if index in granted else places.pop() for index in range(len(wishes))]


def scattered(capacity: Capacity, seed: int) -> np.ndarray:
    """A random placement that fits."""
    rng = np.random.default_rng(seed)
    shape = capacity.shape
    fallback = packed(capacity, rng)
    for _ in range(_RANDOM_ATTEMPTS):
        draft = _Draft(capacity)
        for task in rng.permutation(np.arange(shape.stores, len(capacity.needs)))[:, None]:
            draft.put(task, int(((draft.room(task) > 0) * rng.random(len(capacity.hosts))).argmax()))
        if draft.complete():
            return draft.host_of
    for role in ("sampler", "worker"):
        tasks = task_indices(shape, role)
        fallback[tasks] = rng.permutation(fallback[tasks])
    return fallback
