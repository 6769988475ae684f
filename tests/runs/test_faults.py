"""Faults against real processes. The model holds the workers at a chosen step, so no test races the job."""

import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from tests.running import MODELS, Launcher, assert_clean, cli, on, records, summary_of, train, wait_until
from tests.testbed import testbed

pytestmark = pytest.mark.root

# The profiled leg has 12 iterations, so only the leg after it reaches a step 13.
PHASES = {"start-up": 0, "profiling": 5, "training": 13}
DEADLINE_SECONDS = 30


@pytest.fixture(scope="module")
def long_job(small_job):
    return [*small_job, "--epochs", 14, "--placement", "colocate"]


@pytest.fixture(scope="module")
def undisturbed_losses(tmp_path_factory, two_hosts, long_job):
    out = tmp_path_factory.mktemp("undisturbed") / "run"
    summary = train(out, *on(two_hosts), *long_job, "--model", f"{MODELS}:Sage")
    return pytest.approx(summary["epoch_losses"], rel=1e-5)


@pytest.fixture
def job(two_hosts, long_job, model):
    return [*on(two_hosts), *long_job, *model("Holding")]


@contextmanager
def held(folder, phase, *arguments, prefix=()):
    hold = folder / f"hold-{PHASES[phase]}"
    hold.touch()
    with Launcher(folder / "run", *arguments, prefix=prefix) as launcher:
        launcher.release = hold.unlink
        launcher.await_hold = lambda: await_hold(launcher)
        launcher.await_hold()
        yield launcher


def await_hold(launcher):
    def worker_is_held():
        pids = [record["pid"] for record in records(launcher.out, "task") if record["task"] == "worker-1"]
        return pids and psutil.pid_exists(pids[-1]) and (launcher.out.parent / f"held-{pids[-1]}").exists()

    launcher.wait_for(worker_is_held)


def agent_of(launcher, task):
    return launcher.task(task).parent().parent()


@pytest.mark.parametrize("phase", PHASES)
def test_a_killed_task_of_any_kind_is_named_and_restarted(
    tmp_path, two_hosts, job, undisturbed_losses, phase
):
    victims = {"store-1": 1, "sampler-0": 0, "worker-1": 1, "ps-0": 0}
    with held(tmp_path, phase, *job, "--max-restarts", 4) as launcher:
        for count, victim in enumerate(victims, start=1):
            launcher.await_hold()
            launcher.task(victim).kill()
            wait_until(lambda count=count: len(records(launcher.out, "restart")) == count, DEADLINE_SECONDS)
        launcher.release()
        launcher.finish()
    for restart, (victim, host) in zip(records(launcher.out, "restart"), victims.items(), strict=True):
        when = "while starting" if phase == "start-up" else "in iteration"
        assert restart["text"].startswith(
            f"{victim} on {two_hosts.addresses[host]} was killed by SIGKILL {when}"
        )
    assert summary_of(launcher.out)["epoch_losses"] == undisturbed_losses
    assert len(records(launcher.out, "iteration")) == 14 * 8
    assert_clean(two_hosts)


@pytest.mark.parametrize("phase", PHASES)
def test_a_killed_agent_ends_the_run_and_leaves_nothing(tmp_path, two_hosts, job, phase):
    with held(tmp_path, phase, *job) as launcher:
        agent_of(launcher, "store-1").kill()
        printed = launcher.finish(1, DEADLINE_SECONDS)
    assert f"The agent on {two_hosts.addresses[1]} was killed" in printed
    assert f"dgtp-launch --resume {launcher.out}" in printed
    assert_clean(two_hosts)


def test_each_signal_saves_cleans_up_and_resumes_to_the_same_losses(
    tmp_path, two_hosts, job, undisturbed_losses
):
    arguments = job
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL):
        with held(tmp_path, "training", *arguments) as launcher:
            reached = len(records(launcher.out, "iteration"))
            launcher.process.send_signal(number)
            if number == signal.SIGKILL:
                launcher.finish(-number)
            else:
                launcher.wait_for(lambda: "Saving a checkpoint" in launcher.printed)
                launcher.release()
                assert f"Stopped by {number.name}" in launcher.finish(128 + number, DEADLINE_SECONDS)
                assert max(int(path.stem) for path in (launcher.out / "checkpoints").iterdir()) >= reached
                assert summary_of(launcher.out)["status"] == "interrupted"
        assert_clean(two_hosts)
        arguments = []  # from now on, --resume alone
    launcher.release()
    cli("--resume", launcher.out)
    assert summary_of(launcher.out)["epoch_losses"] == undisturbed_losses


def test_a_second_ctrl_c_stops_at_once(tmp_path, two_hosts, job):
    with held(tmp_path, "profiling", *job) as launcher:
        launcher.process.send_signal(signal.SIGINT)
        launcher.wait_for(lambda: "Press Ctrl-C again" in launcher.printed)
        launcher.process.send_signal(signal.SIGINT)
        launcher.finish(130, DEADLINE_SECONDS)
    assert_clean(two_hosts)


def test_nohup_a_long_step_and_stray_connections_disturb_nothing(
    tmp_path, two_hosts, job, undisturbed_losses
):
    with held(tmp_path, "profiling", *job, "--silence-seconds", 5, prefix=["nohup"]) as launcher:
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
        launcher.release()
        launcher.finish()
    assert summary_of(launcher.out)["restarts"] == 0
    assert summary_of(launcher.out)["epoch_losses"] == undisturbed_losses


def test_a_frozen_task_is_noticed_by_default_within_the_deadline(tmp_path, two_hosts, job):
    with held(tmp_path, "profiling", *job, "--max-restarts", 0) as launcher:
        launcher.task("sampler-2").suspend()
        launcher.release()
        assert f"sampler-2 on {two_hosts.addresses[1]} froze" in launcher.finish(1, DEADLINE_SECONDS)
    assert_clean(two_hosts)


def test_a_host_that_is_cut_off_cleans_up_and_the_rest_resume(tmp_path, long_job, model):
    with testbed(tmp_path / "bed", "1gbit,1gbit") as bed:
        with held(tmp_path, "training", *on(bed), *long_job, *model("Holding")) as launcher:
            bed.set_link(1, up=False)
            launcher.release()
            printed = launcher.finish(1, DEADLINE_SECONDS)
        assert f"{bed.addresses[1]} has been silent" in printed
        # Only sshd's own session waits for the link to return.
        wait_until(lambda: all("sshd" in leftover for leftover in bed.leftovers()), 10)
        before = summary_of(launcher.out)["epoch_losses"]
        (tmp_path / "fewer.txt").write_text(bed.hosts_file.read_text().splitlines()[0])
        cli("--resume", launcher.out, "--hosts", tmp_path / "fewer.txt")
    after = summary_of(launcher.out)
    assert set(after["placement"].values()) == {bed.addresses[0]}
    assert after["epoch_losses"][: len(before)] == before
    assert after["epoch_losses"][len(before)] < before[0] / 2  # the model was kept


def test_a_dead_data_network_is_noticed_while_ssh_still_works(tmp_path, long_job, model):
    flags = [*long_job, *model("Holding"), "--max-restarts", 0, "--silence-seconds", 5]
    with testbed(tmp_path / "bed", "1gbit,1gbit", second_nic=True) as bed:
        with held(tmp_path, "profiling", *on(bed), *flags) as launcher:
            assert "htb" in bed.run(1, "tc", "qdisc", "show", "dev", "eth1")
            assert "htb" not in bed.run(1, "tc", "qdisc", "show", "dev", "eth0")
            bed.run(1, "ip", "link", "set", "eth1", "down")
            assert "lost its connection" in launcher.finish(1, DEADLINE_SECONDS)
        assert_clean(bed)


def test_clean_removes_what_a_killed_agent_and_helper_left(tmp_path, two_hosts, job):
    with held(tmp_path, "profiling", *job) as launcher:
        agent = agent_of(launcher, "store-1")
        agent.suspend()
        for process in (*agent.children(), agent):
            process.kill()
        launcher.finish(1, DEADLINE_SECONDS)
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


def test_an_out_of_memory_kill_has_its_own_message(tmp_path, two_hosts, long_job, model):
    with (
        memory_limit(100 << 20) as members,
        held(tmp_path, "start-up", *on(two_hosts), *long_job, *model("Greedy")) as launcher,
    ):
        members.write_text(str(launcher.task("worker-1").pid))
        launcher.release()
        printed = launcher.finish(1, DEADLINE_SECONDS)
    assert f"worker-1 on {two_hosts.addresses[1]} was killed by the kernel for lack of memory" in printed
    assert_clean(two_hosts)


def test_a_full_disk_at_the_launcher_keeps_the_last_checkpoint(tmp_path, job, undisturbed_losses):
    out = tmp_path / "run"
    out.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "disk", out], check=True)
    try:
        with held(tmp_path, "training", *job) as launcher:
            with pytest.raises(OSError, match="No space"):
                (out / "filler").write_bytes(bytes(4 << 20))
            launcher.release()
            assert "No space left on device" in launcher.finish(1, DEADLINE_SECONDS)
        (out / "filler").unlink()
        assert "Resuming after" in cli("--resume", out).stderr
        assert summary_of(out)["epoch_losses"] == undisturbed_losses
    finally:
        subprocess.run(["umount", out], check=True)
