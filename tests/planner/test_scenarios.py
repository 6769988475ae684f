import numpy as np
import pytest

from dgtp_launch.planner.inputs.paper_model import ScenarioJob
from dgtp_launch.planner.scenarios import simulate_scenario
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.yamlfile import load_yaml
from dgtp_launch.spec.planning.scenario import Scenario
from tests.conftest import REPOSITORY
from tests.planner.clusters import make_scenario

TESTBED = REPOSITORY / "configs/paper-testbed.yaml"
DRAWN = REPOSITORY / "configs/paper-products-8.yaml"


def load(path):
    return load_yaml(path, "scenario", Scenario)


@pytest.mark.parametrize(("name", "tasks"), [("testbed", 23), ("products-8", 57), ("papers100m-16", 117)])
def test_the_papers_scenarios_run(name, tasks):
    scenario = load(REPOSITORY / f"configs/paper-{name}.yaml")
    comparison = simulate_scenario(scenario.model_copy(update={"iterations": 4}))
    assert len(comparison.placement) == tasks
    assert set(comparison.makespans) == {"dgtp", "distdgl", "omcoflow", "mrtf"}
    assert 0 < comparison.lower_bound <= min(*comparison.makespans.values(), comparison.tc_makespan)
    assert comparison.makespans["dgtp"] <= comparison.colocated_makespan


def test_the_policy_of_real_runs_is_no_slower_than_any_other_on_the_papers_eight_hosts():
    comparison = simulate_scenario(load(DRAWN))
    assert comparison.lower_bound <= comparison.tc_makespan < 0.98 * min(comparison.makespans.values())


def test_the_example_in_the_docs_runs(tmp_path):
    page = (REPOSITORY / "docs/planner.md").read_text()
    (tmp_path / "example.yaml").write_text(page.split("```yaml\n")[1].split("```")[0])
    comparison = simulate_scenario(load(tmp_path / "example.yaml"))
    assert comparison.makespans["dgtp"] < comparison.makespans["distdgl"]


def test_on_one_host_all_schedulers_take_the_time_of_the_work():
    hosts = [{"cpus": 8, "mem": "8GB", "bw": "1gbit", "speed": 2}]
    scenario = make_scenario(hosts=hosts, store={"seconds": 1}, worker={"seconds": 4}, iterations=10)
    comparison = simulate_scenario(scenario)
    assert list(comparison.makespans.values()) == pytest.approx([0.5 + 10 * 2] * 4)
    assert comparison.lower_bound == pytest.approx(10 * 2)


@pytest.mark.parametrize("peak", [1, 1.16, 2, 4])
def test_volumes_have_the_stated_mean_and_peak(peak):
    job = ScenarioJob.of(make_scenario(traffic={"sampled": "2MB", "model": "1MB", "peak_to_mean": peak}))
    sizes = job.sampled_bytes(20_000, 0) / 2**20
    assert (sizes.mean(), sizes.max()) == pytest.approx((1, peak), rel=0.02)
    assert sizes.min() >= 0


def test_drawn_hosts_follow_the_seed_and_keep_to_their_ranges():
    first, again, other = (
        ScenarioJob.of(load(DRAWN).model_copy(update={"seed": seed})).hosts for seed in (1, 1, 2)
    )
    assert first == again != other
    values = np.array([(host.cpus, host.memory_bytes / 2**30, host.gpus) for host in first + other])
    assert ((values >= (4, 32, 1)) & (values <= (16, 128, 4))).all()
    assert {host.in_bytes_per_second * 8 / 1e9 for host in first + other} == {10, 20, 50}


@pytest.mark.parametrize(
    ("source", "before", "after", "message"),
    [
        (TESTBED, "workers:", "wokers:", "Did you mean workers"),
        (TESTBED, "bw: 10gbit", "bw: 10", "has no unit"),
        (TESTBED, "bw: 10gbit", "bw_in: 10gbit", "has no bandwidth"),
        (TESTBED, "workers: 6", "workers: 0", "workers 0 is not valid"),
        (TESTBED, "workers: 6", "workers: 7", "short of CPU cores by 4"),
        (TESTBED, "count: 2", "count: 1000", "has 2,000 hosts"),
        (TESTBED, "workers: 6", "workers: 9000", "Use at most 16,384"),
        (TESTBED, "seconds: 0.14", "seconds: nan", "store.seconds nan is not valid"),
        (TESTBED, "mem: 48GB", "mem: 99999999999999999999TB", "mem .* is not valid"),
        (DRAWN, "iterations: 100", "iterations: 100000", "Use fewer iterations"),
        (
            DRAWN,
            "workers:",
            "hosts: [{cpus: 1, mem: 1GB, bw: 1gbit}]\nworkers:",
            "either hosts or random_hosts",
        ),
        (DRAWN, "[4, 16]", "[16, 4]", "larger value first"),
        (DRAWN, "[4, 16]", "[4, 8]", "too small even at the top .* CPU cores by 17"),
        (DRAWN, "[4, 16]", "[1, 11]", "fits none of 2,000 clusters"),
    ],
)
def test_a_wrong_scenario_is_refused_with_its_cause(tmp_path, source, before, after, message):
    path = tmp_path / "scenario.yaml"
    path.write_text(source.read_text().replace(before, after))
    with pytest.raises(InputError, match=message):
        simulate_scenario(load(path))
