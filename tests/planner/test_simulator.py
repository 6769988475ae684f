"""The simulator against the paper: its oracle, its constraints, its lemma and its theorem."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.planner.simulator.baselines import Baseline, run_baseline
from dgtp_launch.planner.simulator.engine import Simulator
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.graph import WORK
from dgtp_launch.spec.progress import Bar
from tests.planner import oracle
from tests.planner.clusters import random_job

SLACK = 1e-9


@st.composite
def cases(draw):
    shape = draw(st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 3), st.integers(1, 2)))
    seed, iterations = draw(st.integers(0, 10_000)), draw(st.integers(1, 5))
    job = random_job(seed, shape)
    problem = oracle.Problem(job, iterations, seed)
    movable = [draw(st.integers(0, shape[0] - 1)) for _ in problem.tasks[shape[0] :]]
    return problem, job.model(iterations, seed), np.array([*range(shape[0]), *movable])


def spans(problem, model, timeline):
    """The start and end of each job step and flow, under the oracle's names."""
    graph, found = model.graph, {}
    for activity in range(len(graph.kinds) - 1):
        source, target = problem.tasks[graph.sources[activity]], problem.tasks[graph.destinations[activity]]
        for n in range(problem.iterations):
            flow = ((source, n), (target, n + (source.role == "ps")))
            key = (source, n) if graph.kinds[activity] == WORK else flow
            if key in problem.volumes or key in problem.inputs:
                found[key] = (timeline.started[n, activity], timeline.finished[n, activity])
    return found


def simulated(problem, model, host_of):
    simulator = Simulator(model)
    makespan = simulator.seconds_per_iteration(host_of) * problem.iterations
    return makespan, spans(problem, model, simulator.timeline)


def links_of_flows(problem, host_of):
    host = problem.hosts_by_task(host_of)
    ends = {flow: (host[flow[0][0]], host[flow[1][0]]) for flow in problem.volumes}
    return {flow: (("out", one), ("in", other)) for flow, (one, other) in ends.items() if one != other}


def bandwidth(problem, link):
    return getattr(problem.hosts[link[1]], f"{link[0]}_bytes_per_second")


def one_iteration_degrees(links):
    per_pair = {(source, target): ends for ((source, _), (target, _)), ends in links.items()}
    return Counter(link for ends in per_pair.values() for link in ends)


def intervals(times, links):
    """Each stretch between events: its length, its active flows, and the degree of each link."""
    for start, end in pairwise(sorted({moment for span in times.values() for moment in span})):
        active = [flow for flow in links if times[flow][0] <= start and end <= times[flow][1]]
        yield end - start, active, Counter(link for flow in active for link in links[flow])


def check_dependencies(problem, host_of, times):
    host = problem.hosts_by_task(host_of)
    for task, n in problem.inputs:
        start, end = times[task, n]
        assert end - start == pytest.approx(problem.seconds[task.role] / problem.speeds[host[task]])
        assert n == 0 or start >= times[task, n - 1][1]
    for flow in problem.volumes:
        assert times[flow[0]][1] <= times[flow][0] <= times[flow][1] <= times[flow[1]][0]
        assert flow[0][1] == 0 or times[flow][0] >= times[oracle.shifted(flow, -1)][1]


@given(cases())
def test_every_task_and_flow_ends_when_the_oracle_says(case):
    problem, _, host_of = case
    makespan, times = simulated(*case)
    run = oracle.oes(problem, host_of)
    assert makespan == pytest.approx(run.makespan, rel=1e-7)
    assert {key: end for key, (_, end) in times.items()} == pytest.approx(run.ends, rel=1e-7)


@given(cases())
def test_schedules_keep_dependencies_volumes_and_bandwidths(case):
    problem, _, host_of = case
    _, times = simulated(*case)
    check_dependencies(problem, host_of, times)
    links, sent = links_of_flows(problem, host_of), Counter()
    for seconds, active, degrees in intervals(times, links):
        loads = Counter()
        for flow in active:
            rate = min(bandwidth(problem, link) / degrees[link] for link in links[flow])
            sent[flow] += rate * seconds
            loads.update(dict.fromkeys(links[flow], rate))
        assert all(load <= bandwidth(problem, link) * (1 + SLACK) for link, load in loads.items())
    assert dict(sent) == pytest.approx({flow: problem.volumes[flow] for flow in links}, rel=1e-6, abs=1e-3)


@given(cases())
def test_lemma_1_no_degree_exceeds_that_of_one_iteration(case):
    problem, _, host_of = case
    links = links_of_flows(problem, host_of)
    most = one_iteration_degrees(links)
    assert all(degrees <= most for _, _, degrees in intervals(simulated(*case)[1], links))


@given(cases())
def test_makespan_is_within_the_maximum_degree_of_any_schedule(case):
    problem, model, host_of = case
    makespan, _ = simulated(*case)
    maximum_degree = max(one_iteration_degrees(links_of_flows(problem, host_of)).values(), default=1)
    shortest = oracle.critical_path(problem, host_of)
    assert shortest * (1 - SLACK) <= makespan <= maximum_degree * shortest * (1 + SLACK)
    assert Evaluator(model).bound(host_of) * problem.iterations <= makespan * (1 + SLACK)


@settings(max_examples=40)
@given(cases(), st.sampled_from(Baseline))
def test_baselines_keep_dependencies_and_overfill_no_link(case, baseline):
    problem, model, host_of = case
    times = spans(problem, model, run_baseline(model, host_of, baseline, Bar()))
    check_dependencies(problem, host_of, times)
    links = links_of_flows(problem, host_of)
    for link in one_iteration_degrees(links):
        flows = [flow for flow in links if link in links[flow]]
        for start in {times[flow][0] for flow in flows}:
            sent = 0
            for flow in sorted(
                (flow for flow in flows if times[flow][0] >= start), key=lambda f: times[f][1]
            ):
                sent += problem.volumes[flow]
                assert sent <= bandwidth(problem, link) * (times[flow][1] - start) * (1 + 1e-6) + 1e-3


@settings(max_examples=20)
@given(cases())
def test_an_earlier_run_leaves_no_trace(case):
    _, model, host_of = case
    used = Simulator(model)
    other = host_of.copy()
    other[len(model.hosts) :] = 0
    used.seconds_per_iteration(other)
    assert used.seconds_per_iteration(host_of) == Simulator(model).seconds_per_iteration(host_of)
