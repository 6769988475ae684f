"""Restarts and resuming on loopback, which needs no root."""

import json
import signal

import pytest

from dgtp_launch.report.metrics import read_metrics
from tests.faults import Held, agent_of, await_more, await_training, stalling, texts
from tests.running import Launcher, cli, records, summary_of, train


def interrupt(launcher):
    """Returns flags that end the resumed run soon after."""
    await_training(launcher)
    launcher.process.send_signal(signal.SIGINT)
    assert "Stopped by SIGINT" in launcher.finish(130)
    assert summary_of(launcher.out)["status"] == "interrupted"
    return ["--epochs", len(records(launcher.out, "epoch")) + 2]


def assert_as_undisturbed(out, *job):
    ours, theirs = summary_of(out), train(out.with_name("undisturbed"), *job)
    assert ours["status"] == "done"
    assert ours["epoch_losses"] == pytest.approx(theirs["epoch_losses"], rel=1e-4)
    assert ours["test_score"] == pytest.approx(theirs["test_score"], abs=0.011)
    steps = [
        [(each["epoch"], each["step"]) for each in records(o, "iteration")]
        for o in (out, out.with_name("undisturbed"))
    ]
    assert steps[0] == steps[1]


@pytest.fixture
def endless(small_job):
    """It cannot end before a fault has reached it."""
    return [*small_job, "--epochs", 10**6, "--placement", "colocate", "--lr", 0.001]


@pytest.mark.parametrize(
    ("flags", "victim"),
    [
        (["--evaluation", "full"], "ps-0"),
        pytest.param(["--task", "link", "--batch-size", 128], "sampler-1", marks=pytest.mark.thorough),
    ],
    ids=["classify", "link"],
)
def test_a_run_outlives_a_task_an_agent_and_ctrl_c(tmp_path, endless, flags, victim):
    out = tmp_path / "run"
    with Launcher(out, *endless, *flags) as launcher:
        await_training(launcher)
        await_more(launcher, "restart", launcher.task(victim).kill)
        await_training(launcher)
        await_more(launcher, "move", agent_of(launcher, victim).kill)
        ending = interrupt(launcher)
    task, agent = texts(out, "restart")
    assert task.startswith(victim) and "was killed by SIGKILL in iteration" in task
    assert agent.startswith("The agent on")
    assert "Going on with the other hosts" in (out / "logs" / "launcher.log").read_text()
    assert "Resuming after" in cli("--resume", out, *ending).stderr
    assert_as_undisturbed(out, *endless, *flags, *ending)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_regression_outlives_a_worker_and_resumes_with_uneven_shares(tmp_path, endless):
    out, job = tmp_path / "run", [*endless, "--task", "regress"]
    with Launcher(out, *job) as launcher:
        await_training(launcher)
        await_more(launcher, "restart", launcher.task("worker-0").kill)
        ending = interrupt(launcher)
    plan = tmp_path / "uneven.json"
    plan.write_text(json.dumps(json.loads((out / "plan.json").read_text()) | {"batch_shares": [0.8, 0.2]}))
    cli("--resume", out, "--plan", plan, *ending)
    assert summary_of(out)["batch_shares"] == [0.8, 0.2]
    assert_as_undisturbed(out, *job, *ending)


@pytest.mark.slow
def test_a_step_that_hangs_is_noticed_and_its_stack_shown(tmp_path, small_job):
    job = [*small_job, *stalling(tmp_path), "--silence-seconds", 4, "--max-restarts", 0]
    with Held(tmp_path, ["profiling"], *job) as launcher:
        warning, _, ending = launcher.finish(1).partition(" hung in iteration 6")
    assert "has been in one step for" in warning
    for text in (warning, ending):
        assert "stalling.py" in text and "in before_step" in text


@pytest.mark.slow
def test_so_is_one_that_never_lets_another_thread_run(tmp_path, small_job):
    job = [*small_job, *stalling(tmp_path, "Spinning"), "--silence-seconds", 3, "--max-restarts", 0]
    _, found, stack = cli(*job, "--workers", 1, "--out", tmp_path / "run", status=1).stderr.partition(
        "had hung, at"
    )
    assert found and "stalling.py" in stack and "in before_step" in stack


@pytest.mark.slow
def test_a_plan_that_moves_nothing_neither_pauses_training_nor_restarts_it(tmp_path, endless):
    out, job = tmp_path / "run", [*endless, "--embed", "all", "--no-balance", "--parameter-servers", 1]
    with Launcher(out, *job) as launcher:
        await_training(launcher)
        ending = interrupt(launcher)
    lines = list(read_metrics(out / "metrics.jsonl"))
    planned = next(index for index, each in enumerate(lines) if each.get("text") == "Training")
    assert "The plan moves 0 of" in launcher.printed
    assert sum(each["type"] == "iteration" for each in lines[:planned]) > 12  # more than were profiled
    assert len(records(out, "task")) == len(summary_of(out)["placement"])
    assert {
        len(task["seconds"]) for task in json.loads((out / "profile.json").read_text())["tasks"].values()
    } == {12}
    cli("--resume", out, *ending)
    assert_as_undisturbed(out, *job, *ending)
