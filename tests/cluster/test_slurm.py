"""Allocations, scratch folders, signals and requeues, with stand-ins for Slurm's commands."""

import hashlib
import os
import signal
import time
from pathlib import Path

import psutil
import pytest

from dgtp_launch.cluster.agent import scratch
from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.probing.probe import probe_host, resources_of
from dgtp_launch.cluster.roster import hosts_of
from dgtp_launch.cluster.slurm.allocation import read_grants
from dgtp_launch.cluster.staging import stage_files
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.inputs.flags import job_to_resume
from dgtp_launch.run.requeue import record_submission, requeued_run, stated_settings
from dgtp_launch.run.signals import Signals
from dgtp_launch.spec.budget import allowed_bytes
from dgtp_launch.spec.control.requests import ReadClock
from dgtp_launch.spec.data.partition import ArrayFile
from dgtp_launch.spec.errors import InputError, Interrupted, LaunchError
from dgtp_launch.spec.job import Job, load_job
from dgtp_launch.spec.progress import Progress
from tests.cluster.test_logins import script
from tests.running import wait_until

SHOWN = """\
JobId=8 ArrayJobId=7 ArrayTaskId=0 JobName=other
   JobState=RUNNING Reason=None
     Nodes=z CPU_IDs=0 Mem=1 GRES=
JobId=7 ArrayJobId=7 ArrayTaskId=1 JobName=ours
   JobState=RUNNING Reason=None
   NumNodes=3 NumCPUs=9
     Nodes=a[1-2] CPU_IDs=0 Mem=512 GRES=
     Nodes=b CPU_IDs=0-3,8,10-11 Mem=0 GRES=gpu:a100:2(IDX:0,3),nic:1(IDX:0),gpu:t4:1(IDX:4)
"""


@pytest.fixture
def allocation(tmp_path, monkeypatch):
    script(tmp_path / "bin/scontrol", f'[ "$2" = hostnames ] && echo a1 a2 || echo "{SHOWN}"')
    step = 'while [ "$1" != /bin/sh ]; do shift; done; SLURM_LAUNCH_NODE_IPADDR=127.0.0.1 exec "$@"'
    script(tmp_path / "bin/srun", '[ -z "$SLURM_NTASKS" ] || exit 1', step)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("DGTP_SCRATCH", str(tmp_path / "scratch"))
    monkeypatch.setenv("DGTP_DATA_DIR", str(tmp_path / "data"))
    for name, value in {"JOB_ID": "7", "JOB_NUM_NODES": "3", "NTASKS": "9"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)


def nodes(**settings):
    return hosts_of(Job(**settings), Progress())


def test_grants_are_read_for_each_node_of_this_array_task_alone():
    grants = {names: (g.cpus, g.memory_bytes, g.gpu_requests) for names, g in read_grants(SHOWN, "7")}
    assert grants == {"a[1-2]": (1, 512 << 20, ()), "b": (7, None, ("gpu:a100:2", "gpu:t4:1"))}
    assert read_grants(SHOWN.replace("RUNNING", "CANCELLED"), "7") == []


@pytest.mark.parametrize(
    ("connect", "variables", "first"),
    [
        ("auto", {}, "a1"),
        ("ssh", {}, "local-0"),
        ("auto", {"JOB_NUM_NODES": "1"}, "local-0"),
        ("slurm", {"JOB_NUM_NODES": "1"}, "a1"),
        ("auto", {"JOB_ID": ""}, "local-0"),
        ("auto", {"STEP_NUM_TASKS": "3"}, "local-0"),
        ("auto", {"STEP_NUM_TASKS": "3", "PTY_PORT": "1"}, "a1"),
        ("slurm", {"STEP_NUM_TASKS": "1"}, "a1"),
    ],
)
def test_when_the_allocation_is_used(allocation, monkeypatch, connect, variables, first):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert nodes(connect=connect)[0].name == first


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("SLURM_JOB_ID", "", "needs an allocation"),
        ("SLURM_JOB_ID", "6", "job 6 is not running"),
        ("SLURM_STEP_NUM_TASKS", "3", "Leave out srun"),
        ("PATH", "/nowhere", "not on the PATH"),
    ],
)
def test_an_allocation_that_cannot_be_used_is_explained(allocation, monkeypatch, name, value, words):
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=words):
        nodes(connect="slurm")


def test_a_hosts_file_means_ssh_unless_slurm_is_asked_for(allocation, tmp_path):
    (file := tmp_path / "hosts").write_text("b iface=ib0\na2\n")
    assert [host.grant for host in nodes(hosts=file)] == [None, None]
    found = [(h.name, h.iface, h.grant.cpus, h.gpus) for h in nodes(hosts=file, connect="slurm")]
    assert found == [("b", "ib0", 7, None), ("a2", None, 1, 0)]
    for line, words in {
        "a3": "a3 is not a node",
        "me@b": "only SSH takes",
        "a1 gpus=1": "granted no GPU",
    }.items():
        file.write_text(line)
        with pytest.raises(InputError, match=words):
            nodes(hosts=file, connect="slurm")


def test_a_step_that_does_not_start_is_explained(allocation, tmp_path):
    node = nodes()[0]
    other = node.model_copy(update={"python": "/no/python"})
    with pytest.raises(InputError, match="a1 has no /no/python"), Cluster([other], Job()) as cluster:
        cluster.ask_all(ReadClock())
    script(tmp_path / "bin/srun", "echo 'srun: error: Invalid generic resource' >&2; exit 1")
    with (
        pytest.raises(LaunchError, match="nothing on a1:\n  srun: error: Invalid"),
        Cluster([node], Job()) as cluster,
    ):
        cluster.ask_all(ReadClock())


@pytest.mark.parametrize("in_place", [False, True])
def test_files_are_copied_to_scratch_or_read_in_place_and_checked(
    allocation, tmp_path, monkeypatch, in_place
):
    if in_place:
        monkeypatch.setenv("DGTP_SCRATCH", "off")
    (source := tmp_path / os.fsdecode(b"rows \xff%41.npy")).write_bytes(content := os.urandom(5000))
    file = ArrayFile(size_bytes=len(content), sha256=hashlib.sha256(content).hexdigest())
    with Cluster(nodes()[:1], Job()) as cluster:
        (resources,) = resources_of([host := probe_host(cluster.agents[0])])
        assert (resources.cpus, resources.memory_bytes) == (1, 512 << 20)
        stage_files([(host.agent, {source: file})], Progress())
        staged = Path(host.facts.staged_folder) / file.sha256
        assert staged.parent.parent == tmp_path / ("data" if in_place else "scratch")
        assert staged.is_symlink() == in_place and staged.read_bytes() == content
        with pytest.raises(InputError, match="does not match its checksum"):
            stage_files([(host.agent, {source: file.model_copy(update={"sha256": "0" * 64})})], Progress())
    assert not staged.parent.exists() and source.read_bytes() == content


def test_only_a_killed_agents_folder_is_swept(allocation):
    living, killed, elsewhere = (scratch.Scratch(name) for name in ("a", "a", "b"))
    killed._lock.close()
    elsewhere._lock.close()
    scratch.Scratch("a").remove()
    assert [each.folder.exists() for each in (living, killed, elsewhere)] == [True, False, True]
    living.remove()


def test_scratch_is_the_first_usual_folder_on_a_local_disk(tmp_path, monkeypatch):
    kinds = {"SLURM_TMPDIR": "tmpfs", "LOCAL_SCRATCH": "lustre", "TMPDIR": "xfs"}
    for name in kinds:
        (tmp_path / name).mkdir()
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.delenv("DGTP_SCRATCH", raising=False)
    monkeypatch.setattr(scratch, "_SPARE_BYTES", 0)
    monkeypatch.setattr(scratch, "_file_system", lambda folder: kinds.get(folder.name, "nfs"))
    assert scratch.local_scratch() == tmp_path / "TMPDIR"
    kinds["TMPDIR"] = "nfs4"
    assert scratch.local_scratch() is None


def test_term_to_one_agent_loses_its_node_and_to_all_stops_the_run(allocation, monkeypatch):
    monkeypatch.setattr("dgtp_launch.cluster.cluster._SIGNAL_SPREAD_SECONDS", 0)
    heard = []
    with Cluster(nodes()[:2], Job(), heard.append) as cluster:
        first, second = (psutil.Process(agent._login.process.pid) for agent in _greeted(cluster))
        first.terminate()
        assert "a1 was told to end" in str(cluster.events.get(timeout=30).error) and not heard
        for process in (second, *second.children()):
            process.terminate()
        assert wait_until(lambda: heard)[0] == signal.SIGTERM
        assert second.children()[0].status() != psutil.STATUS_ZOMBIE


def _greeted(cluster):
    cluster.ask_all(ReadClock())
    return cluster.agents


def test_slurms_repeated_signals_do_not_cut_a_checkpoint_short(allocation):
    saved = False
    with pytest.raises(Interrupted, match="SIGUSR2") as stop, Signals() as signals, signals.deferred():
        signals.relay(signal.SIGUSR2)
        for number in (signal.SIGUSR2, signal.SIGTERM, signal.SIGTERM):
            signal.raise_signal(number)
        time.sleep(0.01)
        saved = signals.stop_requested
    assert saved and stop.value.exit_status == 140


def test_a_programs_own_use_of_usr2_is_kept():
    heard = []
    before = signal.signal(signal.SIGUSR2, lambda *_: heard.append(True))
    try:
        with Signals() as signals:
            signal.raise_signal(signal.SIGUSR2)
        assert heard and not signals.stop_requested
    finally:
        signal.signal(signal.SIGUSR2, before)


def begin(job):
    folder = RunFolder.create(job.out, "demo")
    folder.config.write_text(job.model_copy(update={"workers": 3}).to_yaml())
    record_submission(job, folder)
    folder.unlock()
    return folder


def test_a_requeued_script_finds_each_of_its_own_runs_and_no_other(allocation, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = [{"lr": 0.1, "memory": "1GB", "fanout": "2,3"}, {"lr": 0.2}, {"lr": 0.2}, {"out": "mine"}]
    jobs = [load_job(None, each) for each in flags]
    folders = [begin(job) for job in jobs]
    assert not any(map(requeued_run, jobs))
    for restarts in "12":
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        for job, folder in zip(jobs, folders, strict=True):
            assert requeued_run(job).samefile(folder.path)
            resumed = job_to_resume(folder, stated_settings(job))
            assert resumed.model_dump() == job.model_dump() | {"workers": 3, "out": None}
            record_submission(resumed, folder)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "3")
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    assert not any(map(requeued_run, jobs))


def test_a_run_from_ssh_hosts_resumes_under_slurm_without_its_hosts_file(tmp_path):
    folder = begin(load_job(None, {"hosts": tmp_path / "hosts", "out": tmp_path / "run"}))
    assert job_to_resume(folder, {}).hosts == tmp_path / "hosts"
    assert job_to_resume(folder, {"connect": "slurm"}).hosts is None


def test_the_launcher_keeps_to_the_grant_only_on_a_node(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert allowed_bytes() > 200 << 20
    monkeypatch.setenv("SLURMD_NODENAME", "a1")
    assert allowed_bytes() == 200 << 20
