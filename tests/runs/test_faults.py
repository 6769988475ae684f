"""Faults against real processes. The model holds the workers at a chosen step, so no test races the job."""

import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from tests.faults import (
    QUICK,
    Held,
    agent_of,
    assert_only_sessions_left,
    await_more,
    held,
    latest,
    stalling,
    texts,
)
from tests.running import assert_clean, cli, on, records, summary_of, train, wait_until
from tests.testbed import testbed

pytestmark = pytest.mark.root

DEADLINE_SECONDS = 60


@pytest.fixture(scope="module")
def long_job(small_job):
    return [*small_job, "--epochs", 14, "--placement", "colocate", "--evaluation", "sampled"]


@pytest.fixture(scope="module")
def undisturbed_losses(tmp_path_factory, long_job):
    folder = tmp_path_factory.mktemp("undisturbed")
    return pytest.approx(
        train(folder / "run", *long_job, "--parts", 2, *stalling(folder))["epoch_losses"], rel=1e-5
    )


@pytest.fixture
def job(tmp_path, two_hosts, long_job):
    return [*on(two_hosts), *long_job, *stalling(tmp_path)]


def test_a_killed_task_of_any_kind_is_named_and_restarted(tmp_path, two_hosts, job, undisturbed_losses):
    phases = {
        "start-up": "while starting",
        "profiling": "in iteration",
        "training": "in iteration",
        "testing": "during the test",
    }
    expected = []
    with Held(tmp_path, phases, *job, "--max-restarts", 16) as launcher:
        for phase, when in phases.items():
            for victim in ("store-1", "sampler-0", "worker-1", "ps-0"):
                launcher.await_hold(phase)
                expected.append(
                    f"{victim} on {latest(launcher.out, victim)['host']} was killed by SIGKILL {when}"
                )
                await_more(launcher, "restart", launcher.task(victim).kill)
            launcher.release(phase)
        launcher.finish()
    for text, beginning in zip(texts(launcher.out, "restart"), expected, strict=True):
        assert text.startswith(beginning)
    assert summary_of(launcher.out)["epoch_losses"] == undisturbed_losses
    assert len(records(launcher.out, "iteration")) == 14 * 8
    assert_clean(two_hosts)


@pytest.mark.thorough
def test_a_frozen_task_and_a_killed_agent_are_outlived(tmp_path, two_hosts, job, undisturbed_losses):
    with Held(tmp_path, ["profiling", "training"], *job, *QUICK) as launcher:
        launcher.await_hold("profiling")
        host = latest(launcher.out, "sampler-2")["host"]
        await_more(launcher, "restart", launcher.task("sampler-2").suspend)
        launcher.release("profiling")
        launcher.await_hold("training")
        await_more(launcher, "move", agent_of(launcher, "store-1").kill)
        launcher.release("training")
        launcher.finish()
    assert f"sampler-2 on {host} froze" in launcher.printed
    (move,) = texts(launcher.out, "move")
    assert move.startswith(f"The agent on {two_hosts.addresses[1]} was killed")
    assert summary_of(launcher.out)["epoch_losses"] == undisturbed_losses
    assert_clean(two_hosts)


def test_each_signal_saves_cleans_up_and_resumes_to_the_same_losses(
    tmp_path, two_hosts, job, undisturbed_losses
):
    arguments = job
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGKILL):  # test_restarts.py has SIGINT
        with held(tmp_path, "training", *arguments) as launcher:
            reached = len(records(launcher.out, "iteration"))
            launcher.process.send_signal(number)
            if number == signal.SIGKILL:
                launcher.finish(-number)
            else:
                launcher.wait_for(lambda: "Saving a checkpoint" in launcher.printed)
                launcher.release("training")
                assert f"Stopped by {number.name}" in launcher.finish(128 + number, DEADLINE_SECONDS)
                assert max(int(path.stem) for path in (launcher.out / "checkpoints").iterdir()) >= reached
                assert summary_of(launcher.out)["status"] == "interrupted"
        assert_clean(two_hosts)
        arguments = []  # from now on, --resume alone
    launcher.release("training")
    cli("--resume", launcher.out)
    assert summary_of(launcher.out)["epoch_losses"] == undisturbed_losses


def test_only_a_second_ctrl_c_stops_at_once(tmp_path, two_hosts, job):
    """Before it, a HUP under nohup, a second launcher, stray connections and a long step disturb nothing."""
    with Held(tmp_path, ["profiling", "training"], *job, *QUICK, prefix=["nohup"]) as launcher:
        launcher.await_hold("profiling")
        launcher.process.send_signal(signal.SIGHUP)
        assert "running in" in cli("--resume", launcher.out, status=2).stderr
        listeners = [line.split()[3] for line in two_hosts.run(1, "ss", "-ltnH").splitlines()]
        ours = [listener.rpartition(":") for listener in listeners if not listener.endswith(":22")]
        assert {address for address, _, _ in ours} == {two_hosts.addresses[1]}
        for address, _, port in ours:
            for text in ("GET / HTTP/1.0\\r\\n\\r\\n", ""):
                two_hosts.run(0, "bash", "-c", f"printf '{text}' >/dev/tcp/{address}/{port}")
        with pytest.raises(psutil.TimeoutExpired):
            psutil.Process(launcher.process.pid).wait(8)
        launcher.release("profiling")
        launcher.await_hold("training")
        assert not records(launcher.out, "restart") and "Saving a checkpoint" not in launcher.printed
        launcher.process.send_signal(signal.SIGINT)
        launcher.wait_for(lambda: "Press Ctrl-C again" in launcher.printed)
        launcher.process.send_signal(signal.SIGINT)
        launcher.finish(130, DEADLINE_SECONDS)
    assert_clean(two_hosts)


def test_with_fixed_stores_a_lost_host_ends_the_run_and_the_rest_resume(tmp_path, long_job):
    with testbed(tmp_path / "bed", "1gbit,1gbit") as bed:
        flags = [*on(bed), *long_job, *stalling(tmp_path), *QUICK, "--stores", "fixed"]
        with held(tmp_path, "training", *flags) as launcher:
            bed.set_link(1, up=False)
            launcher.release("training")
            printed = launcher.finish(1, DEADLINE_SECONDS)
        assert f"{bed.addresses[1]} has been silent" in printed
        assert f"dgtp-launch --resume {launcher.out}" in printed
        assert_only_sessions_left(bed, [1])
        before = summary_of(launcher.out)["epoch_losses"]
        (tmp_path / "fewer.txt").write_text(bed.hosts_file.read_text().splitlines()[0])
        cli("--resume", launcher.out, "--hosts", tmp_path / "fewer.txt")
    after = summary_of(launcher.out)
    assert set(after["placement"].values()) == {bed.addresses[0]}
    assert after["epoch_losses"][: len(before)] == before
    assert after["epoch_losses"][len(before)] < before[0] / 2  # the model was kept


def test_clean_removes_what_a_killed_agent_and_helper_left(tmp_path, two_hosts, job):
    with held(tmp_path, "start-up", *job, "--max-restarts", 0) as launcher:
        agent = agent_of(launcher, "store-1")
        agent.suspend()
        for process in (*agent.children(), agent):
            process.kill()
        assert f"The agent on {two_hosts.addresses[1]} was killed" in launcher.finish(1, DEADLINE_SECONDS)
    assert any("htb" in leftover for leftover in two_hosts.leftovers())
    assert f"{two_hosts.addresses[1]}: removed" in cli("clean", *on(two_hosts)).stdout
    assert_clean(two_hosts)


@contextmanager
def memory_limit(size_bytes):
    """A cgroup of our own; yields the file that processes are put into."""
    memberships = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    parent, limit = Path("/sys/fs/cgroup"), "memory.max"
    if "memory" in memberships:
        parent, limit = parent / "memory" / memberships["memory"].lstrip("/"), "memory.limit_in_bytes"
    group = parent / f"dgtp-test-{os.getpid()}"
    group.mkdir()
    try:
        (group / limit).write_text(str(size_bytes))
        yield group / "cgroup.procs"
    finally:
        wait_until(lambda: not (group / "cgroup.procs").read_text())
        group.rmdir()


def test_an_out_of_memory_kill_has_its_own_message(tmp_path, two_hosts, long_job):
    with (
        memory_limit(100 << 20) as members,
        held(tmp_path, "start-up", *on(two_hosts), *long_job, *stalling(tmp_path, "Greedy")) as launcher,
    ):
        worker = latest(launcher.out, "worker-1")
        members.write_text(str(worker["pid"]))
        launcher.release("start-up")
        printed = launcher.finish(1, DEADLINE_SECONDS)
    assert f"worker-1 on {worker['host']} was killed by the kernel for lack of memory" in printed
    assert_clean(two_hosts)


def test_a_full_disk_at_the_launcher_keeps_the_last_checkpoint(tmp_path, job, undisturbed_losses):
    out = tmp_path / "run"
    out.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "disk", out], check=True)
    try:
        with held(tmp_path, "training", *job) as launcher:
            with pytest.raises(OSError, match="No space"):
                (out / "filler").write_bytes(bytes(4 << 20))
            launcher.release("training")
            assert "No space left on device" in launcher.finish(1, DEADLINE_SECONDS)
        (out / "filler").unlink()
        assert "Resuming after" in cli("--resume", out).stderr
        assert summary_of(out)["epoch_losses"] == undisturbed_losses
    finally:
        subprocess.run(["umount", out], check=True)
