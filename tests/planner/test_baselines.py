"""Each baseline on two flows out of one link, worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from dgtp_launch.planner.inputs.paper_model import ScenarioJob, paper_graph
from dgtp_launch.planner.simulator.baselines import Baseline, run_baseline
from dgtp_launch.planner.simulator.graph import KINDS
from dgtp_launch.spec.progress import Bar
from tests.planner.clusters import make_scenario

LINK = 125e6


def feature_ends(baseline, link_seconds, samplers_on):
    """`link_seconds[sampler][store]` is the time that each flow needs alone."""
    hosts = len(link_seconds[0])
    scenario = make_scenario(hosts=[{"count": hosts, "cpus": 8, "mem": "1GB", "bw": "1gbit"}], workers=2)
    sizes = LINK * np.array(link_seconds, float)[:, :, None]
    job = ScenarioJob.of(scenario)
    model = replace(job.model(1, 0), graph=paper_graph(scenario.shape, job.task_seconds(), sizes, 0))
    host_of = np.array([*range(hosts), *samplers_on, *samplers_on, 0])
    ends = run_baseline(model, host_of, baseline, Bar()).finished[0]
    return ends[model.graph.kinds == KINDS.index("features")][sizes.ravel() > 0].tolist()


@pytest.mark.parametrize(
    ("baseline", "ends"), [(Baseline.FIFO, [3, 4]), (Baseline.MRTF, [4, 1]), (Baseline.OMCOFLOW, [4, 2])]
)
def test_a_long_and_a_short_flow_on_one_link(baseline, ends):
    assert feature_ends(baseline, [[3, 0], [1, 0]], samplers_on=[1, 1]) == pytest.approx(ends)


def test_flows_of_one_coflow_end_together():
    assert feature_ends(Baseline.OMCOFLOW, [[3, 1, 0], [0, 0, 0]], samplers_on=[2, 2]) == pytest.approx(
        [4, 4]
    )


def test_a_blocked_flow_does_not_hold_up_others_in_the_queue():
    ends = feature_ends(Baseline.FIFO, [[2, 2, 0, 0], [0, 1, 0, 0]], samplers_on=[2, 3])
    assert ends == pytest.approx([2, 4, 1])
