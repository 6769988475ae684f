"""A plain simulation of any flow graph, with all rates found from nothing at every event."""

import math
from collections import Counter, defaultdict

from dgtp_launch.planner.simulator.graph import KINDS
from dgtp_launch.planner.simulator.model import Sharing


def _fill(users, spare):
    """Progressive filling. `users` maps each to (weight, resources); `spare` is used up in place."""
    rates, rising = dict.fromkeys(users, 0.0), dict(users)
    while rising:
        weights = Counter()
        for weight, resources in rising.values():
            weights.update(dict.fromkeys(resources, weight))
        full = min(weights, key=lambda resource: spare[resource] / weights[resource])
        rise = max(spare[full], 0) / weights[full]
        for resource, weight in weights.items():
            spare[resource] -= rise * weight
        for user, (weight, resources) in list(rising.items()):
            rates[user] += rise * weight
            if full in resources:
                del rising[user]
    return rates


def _rates(model, host_of, running):
    graph, tasks = model.graph, model.graph.shape.tasks()
    machine_of = [model.hosts[host].machine or host for host in host_of]
    spare = {}
    for index, host in enumerate(model.hosts):
        spare["out", index] = host.out_bytes_per_second * host.payload_share
        spare["in", index] = host.in_bytes_per_second * host.payload_share
        spare["host", index] = host.cpus
        spare["machine", host.machine or index] = host.machine_cpus or host.cpus
    workers = Counter()
    for task, host, machine in zip(tasks, host_of, machine_of, strict=True):
        workers.update([("host", host), ("machine", machine)] * (task.role == "worker"))
    kinds = {activity: KINDS[graph.kinds[activity]] for activity in running}
    busy = Counter(graph.sources[activity] for activity in running if kinds[activity] == "work")
    users = {}
    for activity, kind in kinds.items():
        source = graph.sources[activity]
        if kind != "work":
            users[activity] = (1, [("out", host_of[source]), ("in", host_of[graph.destinations[activity]])])
            continue
        pools = [("host", host_of[source]), ("machine", machine_of[source])] if model.pooled[source] else []
        threads = 1
        if pools and tasks[source].role == "worker":
            threads = max(1, min(math.floor(spare[pool] / workers[pool]) for pool in pools))
        spare["task", source] = threads
        users[activity] = (threads / busy[source], [("task", source), *pools])
    if model.sharing == Sharing.BULK_OES:
        bulk = [activity for activity in running if kinds[activity] not in ("work", "requests", "neighbours")]
        degrees = Counter(link for activity in bulk for link in users[activity][1])
        for activity in bulk:
            spare["flow", activity] = min(spare[link] / degrees[link] for link in users[activity][1])
            users[activity][1].append(("flow", activity))
    late = ("features", "batch") if model.sharing == Sharing.PRIORITY else ()
    first = _fill({key: user for key, user in users.items() if kinds[key] not in late}, spare)
    return first | _fill({key: user for key, user in users.items() if kinds[key] in late}, spare)


def _amount(model, host_of, activity, iteration):
    graph = model.graph
    source, destination = graph.sources[activity], graph.destinations[activity]
    amount, kind = graph.amounts[iteration % graph.measured, activity], KINDS[graph.kinds[activity]]
    if kind == "work":
        return amount / model.speeds[source, host_of[source]]
    if graph.cache_slots[activity] >= 0:
        sampler = source if kind == "requests" else destination
        amount *= model.remaining[host_of[sampler], graph.cache_slots[activity]]
    return amount * (host_of[source] != host_of[destination])


def seconds_per_iteration(model, host_of):
    graph = model.graph
    before = defaultdict(list)
    for first, then, lag in graph.edges.tolist():
        before[then].append((first, lag))
    done, running, now, ends = [0] * len(graph.kinds), {}, 0.0, [0.0]
    while len(ends) <= graph.warm_up + graph.measured:
        for activity, n in enumerate(done):
            ready = activity not in running and all(done[first] > n - lag for first, lag in before[activity])
            if ready and n < graph.iterations:
                running[activity] = _amount(model, host_of, activity, n)
        ended = [activity for activity, left in running.items() if left <= 0]
        if not ended:
            rates = {key: rate for key, rate in _rates(model, host_of, running).items() if rate > 0}
            ended = [min(rates, key=lambda activity: running[activity] / rates[activity])]
            seconds = running[ended[0]] / rates[ended[0]]
            now += seconds
            for activity, rate in rates.items():
                running[activity] -= rate * seconds
        for activity in ended:
            del running[activity]
            done[activity] += 1
        ends += [now] * (len(done) - 1 in ended)
    return (ends[-1] - ends[graph.warm_up]) / graph.measured
