"""DGTP beside the paper's baselines, on a scenario."""

from dataclasses import replace

from dgtp_launch.planner.capacity import to_placement
from dgtp_launch.planner.inputs.paper_model import ScenarioJob
from dgtp_launch.planner.jit import clock
from dgtp_launch.planner.prediction import bottleneck
from dgtp_launch.planner.search.annealer import SEARCHES
from dgtp_launch.planner.search.start import colocated
from dgtp_launch.planner.simulator.baselines import Baseline, run_baseline
from dgtp_launch.planner.simulator.bounds import lower_bound
from dgtp_launch.planner.simulator.evaluator import Evaluator
from dgtp_launch.planner.simulator.model import Sharing
from dgtp_launch.spec.files.stored import Stored
from dgtp_launch.spec.planning.resources import HostResources
from dgtp_launch.spec.planning.scenario import Scenario
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.shape import Placement

SEARCH_ITERATIONS = 20
_SILENT = Progress()


class Comparison(Stored):
    """Simulated seconds for all of a scenario's iterations, on the same draws."""

    iterations: int
    makespans: dict[str, float]
    """For dgtp, distdgl, omcoflow and mrtf."""
    tc_makespan: float
    """DGTP's placement under the default policy of real runs. `dgtp` is under the paper's OES."""
    colocated_makespan: float
    """DistDGL's placement under OES: it tells the gain of the placement from that of the schedule."""
    lower_bound: float
    """No placement and no schedule has a shorter makespan."""
    search_steps: int
    search_seconds: float
    hosts: list[HostResources]
    placement: Placement
    bottleneck: str


def simulate_scenario(scenario: Scenario, progress: Progress = _SILENT) -> Comparison:
    job = ScenarioJob.of(scenario)
    iterations, options = scenario.iterations, scenario.options
    # The search has draws of its own, so that it cannot fit the ones on which it is compared.
    model = job.model(iterations, scenario.seed)
    together = colocated(model.capacity)
    with progress.bar("Searching for a placement", total=1) as bar:
        started = clock()
        short = Evaluator(job.model(min(iterations, SEARCH_ITERATIONS), scenario.seed + 1))
        found = SEARCHES[options.search](short, options, started + options.search_seconds, bar)
        search_seconds = clock() - started
    evaluator = Evaluator(model)
    chosen = (
        min(together, found.host_of, key=evaluator.seconds) if options.search == "fast" else found.host_of
    )
    makespans = {"dgtp": evaluator.seconds(chosen) * iterations}
    for label, baseline, host_of in (
        ("DistDGL", Baseline.FIFO, together),
        ("OMCoflow", Baseline.OMCOFLOW, chosen),
        ("MRTF", Baseline.MRTF, chosen),
    ):
        with progress.bar(f"Simulating {label}", total=1) as bar:
            makespans[label.lower()] = float(run_baseline(model, host_of, baseline, bar).finished[-1, -1])
    return Comparison(
        iterations=iterations,
        makespans=makespans,
        tc_makespan=Evaluator(replace(model, sharing=Sharing.PRIORITY)).seconds(chosen) * iterations,
        colocated_makespan=evaluator.seconds(together) * iterations,
        lower_bound=lower_bound(model) * iterations,
        search_steps=found.steps,
        search_seconds=search_seconds,
        hosts=job.hosts,
        placement=to_placement(scenario.shape, chosen),
        bottleneck=bottleneck(evaluator, chosen, evaluator.seconds(chosen)),
    )
