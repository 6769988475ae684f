"""The paper's Algorithms 1 and 3, plain and slow. They share no code with the simulator or the search."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dgtp_launch.spec.shape import ROLES


class Problem:
    """A scenario's draws in the paper's terms. A job step is (task, iteration), and a flow is two of them."""

    def __init__(self, job, iterations, seed):
        self.shape, self.hosts, self.iterations = job.scenario.shape, job.hosts, iterations
        self.demands, self.speeds = job.scenario.demands, job.host_speeds
        self.tasks = self.shape.tasks()
        self.seconds = {role: getattr(job.scenario, role).seconds for role in ROLES}
        sampled = job.sampled_bytes(iterations, seed)
        shard = job.scenario.traffic.model / self.shape.parameter_servers
        self.volumes = {}
        for n in range(iterations):
            for sampler in self.shape.tasks("sampler"):
                for store in self.shape.tasks("store"):
                    self.volumes[(store, n), (sampler, n)] = float(sampled[sampler.number, store.number, n])
                worker = self.shape.worker_of(sampler)
                self.volumes[(sampler, n), (worker, n)] = float(sampled[sampler.number, :, n].sum())
            for worker in self.shape.tasks("worker"):
                for server in self.shape.tasks("ps"):
                    self.volumes[(worker, n), (server, n)] = shard
                    if n + 1 < iterations:
                        self.volumes[(server, n), (worker, n + 1)] = shard
        self.outputs = {(task, n): [] for n in range(iterations) for task in self.tasks}
        self.inputs = {step: [] for step in self.outputs}
        for flow in self.volumes:
            self.outputs[flow[0]].append(flow)
            self.inputs[flow[1]].append(flow)

    def hosts_by_task(self, host_of):
        return dict(zip(self.tasks, map(int, host_of), strict=True))


@dataclass
class Run:
    makespan: float = 0.0
    ends: dict = field(default_factory=dict)


def shifted(flow, by):
    return tuple((task, n + by) for task, n in flow)


def oes(problem, host_of, degrees=Counter):
    """Algorithm 1, with time jumping from one end to the next."""
    host, run = problem.hosts_by_task(host_of), Run()
    upcoming = dict.fromkeys(problem.tasks, 0)
    running, active, pending = {}, {}, set()
    while any((task, problem.iterations - 1) not in run.ends for task in problem.tasks):
        for task, n in upcoming.items():
            step = (task, n)
            free = n < problem.iterations and (n == 0 or (task, n - 1) in run.ends)
            if free and all(flow in run.ends for flow in problem.inputs[step]):
                running[step] = problem.seconds[task.role] / problem.speeds[host[task]]
                upcoming[task] += 1
        egress = degrees(host[source] for (source, _), _ in active)
        ingress = degrees(host[target] for _, (target, _) in active)
        rates = {}
        for flow in active:
            sender, receiver = host[flow[0][0]], host[flow[1][0]]
            rates[flow] = min(
                problem.hosts[sender].out_bytes_per_second / egress[sender],
                problem.hosts[receiver].in_bytes_per_second / ingress[receiver],
            )
        seconds = min([*running.values(), *(active[flow] / rates[flow] for flow in active)])
        run.makespan += seconds
        for flow, rate in rates.items():
            if active[flow] / rate > seconds:
                active[flow] -= rate * seconds
                continue
            del active[flow]
            run.ends[flow] = run.makespan
            if (successor := shifted(flow, 1)) in pending:
                pending.remove(successor)
                active[successor] = problem.volumes[successor]
        for step in list(running):
            running[step] -= seconds
            if running[step] > 0:
                continue
            del running[step]
            run.ends[step] = run.makespan
            for flow in problem.outputs[step]:
                if host[flow[0][0]] == host[flow[1][0]]:
                    run.ends[flow] = run.makespan
                elif shifted(flow, -1) in active or shifted(flow, -1) in pending:
                    pending.add(flow)
                else:
                    active[flow] = problem.volumes[flow]
    return run


def critical_path(problem, host_of):
    """The makespan if no flow had to share a link. No schedule of this placement is shorter."""
    return oes(problem, host_of, degrees=lambda hosts: dict.fromkeys(hosts, 1)).makespan


def overloads(problem, host_of):
    """For each host and resource that is over capacity, the share by which it is."""
    shares = []
    for index, host in enumerate(problem.hosts):
        roles = [task.role for task, there in zip(problem.tasks, host_of, strict=True) if there == index]
        for resource in ("cpus", "memory_bytes", "gpus"):
            used = sum(getattr(problem.demands[role], resource) for role in roles)
            if used > (offered := getattr(host, resource)):
                shares.append((used - offered) / offered if offered else math.inf)
    return shares


def etp(problem, start, steps, options, rng):
    """Algorithm 3 from IFS's placement `start`: the best placement and its makespan."""
    best = current = list(start)
    cost = min_makespan = oes(problem, current).makespan
    beta = options.inverse_temperature / (min_makespan / 100)
    movable = range(problem.shape.stores, len(problem.tasks))
    for _ in range(steps):
        task_draw, host_draw, accept_draw = rng.random(3)
        task = movable[int(task_draw * len(movable))]
        others = (host for host in range(len(problem.hosts)) if host != current[task])
        moved = ([*current[:task], host, *current[task + 1 :]] for host in others)
        available = [y for y in moved if max(overloads(problem, y), default=0) <= options.violation_tolerance]
        if not available:
            continue
        candidate = available[int(host_draw * len(available))]
        makespan, penalty = oes(problem, candidate).makespan, sum(overloads(problem, candidate))
        if 1 - accept_draw <= math.exp(min(0, beta * cost - beta * makespan * (1 + penalty))):
            current, cost = candidate, makespan * (1 + penalty)
            if penalty == 0 and makespan < min_makespan:
                best, min_makespan = candidate, makespan
    return np.array(best), min_makespan
