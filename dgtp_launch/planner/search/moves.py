"""Random changes to a placement, and annealing on loads alone. Callers draw the random numbers."""

import numpy as np

from dgtp_launch.planner.jit import compiled, inner
from dgtp_launch.planner.simulator.loads import Loads, assess, move, place, violation

# Uniform numbers per step: the kind of change, two for what it picks, and one for accepting it.
DRAWS_PER_STEP = 4
_PROPOSAL_SHARPNESS = 3
_PENALTY_AGILITY = 40.0
_SHARE_OF_CHAINED_CHANGES = 0.35


@inner
def _swap(loads: Loads, first: int, second: int) -> None:
    here, there = loads.host_of[first], loads.host_of[second]
    if here != there:
        move(loads, first, there)
        move(loads, second, here)


@compiled
def _change(loads: Loads, kind: float, first: float, second: float) -> None:
    hosts, stores, teams = len(loads.used), loads.stores, loads.teams
    movable = len(loads.host_of) - stores
    task, host, team = stores + int(first * movable), int(second * hosts), int(first * len(teams))
    if kind < 0.3:
        move(loads, task, host)
    elif kind < 0.6:
        _swap(loads, task, stores + int(second * movable))
    elif kind < 0.7:  # Few tasks are servers, but their hosts matter to every worker.
        move(loads, len(loads.host_of) - 1 - int(first * loads.sync_bytes.shape[1]), host)
    elif kind < 0.85:
        for member in range(teams.shape[1]):
            move(loads, teams[team, member], host)
    elif kind < 0.95:
        for member in range(teams.shape[1]):
            _swap(loads, teams[team, member], teams[int(second * len(teams)), member])
    else:  # Two hosts trade all their tasks.
        other = loads.host_of[task]
        for task in range(stores, len(loads.host_of)):
            if loads.host_of[task] == host or loads.host_of[task] == other:
                move(loads, task, host + other - loads.host_of[task])


@inner
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@compiled
def anneal_on_loads(
    loads: Loads,
    current: np.ndarray,
    best: np.ndarray,
    draws: np.ndarray,
    heat: float,
    sharpness: int,
    tolerance: float,
) -> None:
    """Walk from `current`, which must fit, and cool from `heat`. `best` gets the best one that fits."""
    place(loads, current)
    _copy(current, best)
    cost = lowest = assess(loads, sharpness)[1]
    excess, penalty, adjustment = 0.0, 0.3, _PENALTY_AGILITY / (len(draws) + 1000)
    for step in range(len(draws)):
        # The penalty follows the walk, so that it keeps crossing between what fits and what does not.
        penalty = min(max(penalty * (1 + adjustment if excess > 0 else 1 - 3 * adjustment), 0.01), 100.0)
        limit = (
            cost * (1 + penalty * excess) * (1 - heat * 0.01 ** (step / len(draws)) * np.log(draws[step, 3]))
        )
        _change(loads, draws[step, 0], draws[step, 1], draws[step, 2])
        new_excess = violation(loads, tolerance)
        new_cost = assess(loads, sharpness)[1] if new_excess < np.inf else np.inf
        if new_cost * (1 + penalty * new_excess) <= limit:
            cost, excess = new_cost, new_excess
            _copy(loads.host_of, current)
            if excess == 0 and cost < lowest:
                lowest = cost
                _copy(current, best)
        else:
            place(loads, current)


@compiled
def propose(
    loads: Loads, current: np.ndarray, proposal: np.ndarray, draws: np.ndarray, limit: float, choices: int
) -> bool:
    """Find `choices` neighbours that fit and whose bound is under `limit`, and take the least loaded.

    A change may be followed by more, which lets a full cluster pass through placements that do not fit.
    """
    lowest = np.inf
    place(loads, current)
    for step in range(len(draws)):
        _change(loads, draws[step, 0], draws[step, 1], draws[step, 2])
        if draws[step, 3] < _SHARE_OF_CHAINED_CHANGES:
            continue
        changed = False
        for task in range(len(current)):
            changed |= loads.host_of[task] != current[task]
        if changed and violation(loads, 0.0) == 0:
            bound, smooth = assess(loads, _PROPOSAL_SHARPNESS)
            if bound < limit:
                if smooth < lowest:
                    lowest = smooth
                    _copy(loads.host_of, proposal)
                choices -= 1
                if choices == 0:
                    break
        place(loads, current)
    return lowest < np.inf
