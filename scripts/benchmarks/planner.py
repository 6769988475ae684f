"""The quality and the speed of the search, as Markdown tables. Takes about four minutes on one core.

python -m scripts.benchmarks.planner
"""

import math
import resource
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dgtp_launch.planner.inputs.paper_model import ScenarioJob
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.plan import plan_job
from dgtp_launch.planner.scenarios import SEARCH_ITERATIONS
from dgtp_launch.planner.search.annealer import SEARCHES
from dgtp_launch.planner.search.etp import PAPER_STEPS, Found
from dgtp_launch.planner.search.start import colocated, packed
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.spec.files.yamlfile import read_yaml
from dgtp_launch.spec.planning.plan import PlanOptions, SearchMethod
from dgtp_launch.spec.planning.scenario import Scenario
from dgtp_launch.spec.progress import Bar
from dgtp_launch.spec.shape import JobShape
from tests.planner import oracle
from tests.planner.clusters import SMALL_SHAPES, exhaustive_optimum, random_job
from tests.planner.profiles import TIGHT_DEMANDS, TIGHT_SHAPE, make_hosts, make_profile

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL_CLUSTERS = 200
# The tests use the seeds below this one.
FIRST_SEED = 1000
ORACLE_STEPS = 100
ORACLE_ITERATIONS_WHEN_LARGE = 2
OPTIONS = PlanOptions()

Result = TypeVar("Result")


def timed(action: Callable[[], Result]) -> tuple[Result, float]:
    """Compilation is not counted."""
    started = clock()
    return action(), clock() - started


def table(title: str, *headings: str) -> None:
    print(f"\n### {title}\n")
    row(*headings)
    print("|---" * len(headings) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def paper_job(name: str, hosts: int | None = None, **changes: int) -> ScenarioJob:
    values: dict[str, Any] = read_yaml(CONFIGS / f"paper-{name}.yaml", "scenario") | changes
    if hosts:
        values["random_hosts"]["count"] = hosts
    return ScenarioJob.of(Scenario.model_validate(values))


def search(job: ScenarioJob, method: SearchMethod, seconds: float = math.inf) -> tuple[Found, float]:
    deadline = clock() + seconds
    return timed(
        lambda: SEARCHES[method](Evaluator(job.model(SEARCH_ITERATIONS, 0)), OPTIONS, deadline, Bar())
    )


def small_clusters() -> None:
    gaps, worse = [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + SMALL_CLUSTERS):
        evaluator = Evaluator(random_job(seed, SMALL_SHAPES[seed % len(SMALL_SHAPES)]).model(6, seed))
        found = SEARCHES["fast"](evaluator, PlanOptions(seed=seed), math.inf, Bar()).seconds_per_iteration
        gaps.append(found / exhaustive_optimum(evaluator) - 1)
        worse += found > evaluator.seconds(colocated(evaluator.model.capacity))
    table(
        "Small random clusters",
        "Clusters",
        "Within 1% of the optimum",
        "Largest gap",
        "Worse than co-location",
    )
    row(len(gaps), f"{np.mean(np.array(gaps) <= 0.01):.1%}", f"{max(gaps):.1%}", worse)


def compare_searches(title: str, job: ScenarioJob, oracle_label: str, oracle_seconds: float) -> None:
    table(
        title, "Search", "Seconds", "Against the oracle", "Against `paper`", "Simulated seconds per iteration"
    )
    row(oracle_label, f"{oracle_seconds:,.0f}", "1x", "", "")
    results = {method: search(job, method) for method in reversed(SEARCHES)}
    for method, (found, seconds) in results.items():
        ratios = f"{oracle_seconds / seconds:,.0f}x", f"{results['paper'][1] / seconds:.1f}x"
        row(
            f"`{method}`, {found.steps:,} steps",
            f"{seconds:.2f}",
            *ratios,
            f"{found.seconds_per_iteration:.3f}",
        )


def testbed() -> None:
    job, rng = paper_job("testbed"), np.random.default_rng(OPTIONS.seed)
    problem, start = oracle.Problem(job, SEARCH_ITERATIONS, 0), packed(job.model(1, 0).capacity, rng)
    _, seconds = timed(lambda: oracle.etp(problem, start, ORACLE_STEPS, OPTIONS, rng))
    label = f"Oracle, {PAPER_STEPS:,} steps, scaled from {ORACLE_STEPS}"
    compare_searches(
        "The paper's testbed: 4 hosts, 23 tasks", job, label, seconds * PAPER_STEPS / ORACLE_STEPS
    )


def sixteen_hosts() -> None:
    job, iterations = paper_job("papers100m-16"), ORACLE_ITERATIONS_WHEN_LARGE
    problem, host_of = oracle.Problem(job, iterations, 0), colocated(job.model(1, 0).capacity)
    _, seconds = timed(lambda: oracle.oes(problem, host_of))
    label = f"Oracle, {PAPER_STEPS:,} steps, scaled from one simulation of {iterations} iterations"
    compare_searches(
        "16 hosts, 117 tasks", job, label, seconds * PAPER_STEPS * SEARCH_ITERATIONS / iterations
    )


def whole_plans() -> None:
    table(
        f"Plans within the default {OPTIONS.search_seconds:.0f} s",
        *("Job", "Hosts", "Tasks", "Seconds", "Simulated gain over co-location", "Peak memory so far"),
    )

    def report(label: str, shape: JobShape, seconds: float, planned: float, together: float) -> None:
        peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        gain = f"{1 - planned / together:.0%}"
        row(label, shape.stores, len(shape.tasks()), f"{seconds:.1f}", gain, f"{peak_mib:.0f} MiB")

    large, four = (
        paper_job("papers100m-16", hosts=64, workers=67, iterations=20),
        make_hosts(500, 500, 100, 100),
    )
    for shape, hosts, demands in (
        (JobShape(4, 4, 2, 1), four, {}),
        (TIGHT_SHAPE, four, TIGHT_DEMANDS),
        (large.scenario.shape, large.hosts, large.scenario.demands),
    ):
        profile = make_profile(
            shape, hosts, demands, features=2e8 if hosts is large.hosts else 24e6, locality=0
        )
        plan = plan_job(profile, hosts, OPTIONS)
        planned, together = plan.prediction.seconds_per_iteration, plan.colocated_seconds_per_iteration
        report("Generated profile", shape, plan.search_seconds, planned, together)
    found, seconds = search(large, "fast", OPTIONS.search_seconds)
    model = large.model(SEARCH_ITERATIONS, 0)
    together = Evaluator(model).seconds(colocated(model.capacity))
    report("Scenario", large.scenario.shape, seconds, found.seconds_per_iteration, together)


if __name__ == "__main__":
    small_clusters()
    testbed()
    sixteen_hosts()
    whole_plans()
