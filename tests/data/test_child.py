"""The real child process. The other tests build in their own."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from dgtp_launch.data.locate import parse_dataset
from dgtp_launch.data.partition.child import Request, build_in_child
from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.progress import Bar, Progress
from tests.data.helpers import save_ring

JOB = """
import contextlib, pathlib, sys
from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.spec.progress import Bar, Progress

class Lines(Progress):
    @contextlib.contextmanager
    def bar(self, label, total=None):
        print(label, file=sys.stderr, flush=True)
        yield Bar()

from dgtp_launch.spec.data.dataset import DataOptions
partition, _ = prepare_partition(DataOptions(dataset=sys.argv[1]), 2, pathlib.Path("data"), progress=Lines())
print(partition.digest, {"torch", "dgl", "pandas"} & set(sys.modules))
"""


def start_job(dataset, folder):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-I", "-c", JOB, dataset]
    return subprocess.Popen(command, cwd=folder, preexec_fn=as_from_a_shell, **pipes)


def as_from_a_shell():
    os.close(0)
    os.umask(0o022)
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def partitioner_of(pid):
    living = (c for c in psutil.Process(pid).children() if c.status() != psutil.STATUS_ZOMBIE)
    (child,) = (c for c in living if "dgtp_launch.data.partition.child_main" in c.cmdline())
    return child


def test_two_jobs_at_once_share_one_private_partition(tmp_path):
    name = save_ring(tmp_path / os.fsdecode(b"-$(touch ran) 'caf\xe9'.npz")).name
    jobs = [start_job(name, tmp_path) for _ in range(2)]
    (first, first_steps), (second, second_steps) = (job.communicate() for job in jobs)
    assert first == second == f"{first[:64]} set()\n"
    assert (first_steps + second_steps).count("with METIS") == 1
    assert start_job(name, tmp_path).communicate() == (first, "")
    assert [path for path in (tmp_path / "data").rglob("*") if path.stat().st_mode & 0o077] == []
    assert not [*tmp_path.rglob("ran"), *tmp_path.rglob("*.log")]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_the_child_ends_with_its_parent(tmp_path, partition_here, without_dgl, ending):
    with start_job("synthetic:arxiv@0.01", tmp_path) as job:
        assert job.stderr.readline() == "Generating synthetic-arxiv-0.01\n"
        child = partitioner_of(job.pid)
        # Like a child inside METIS, a stopped one cannot notice anything by itself.
        child.suspend()
        job.send_signal(ending)
        while is_alive(child):
            psutil.wait_procs([child], timeout=0.05)
    assert not list(tmp_path.rglob("partition.json"))
    assert partition_here("synthetic:arxiv@0.01")[0].nodes == 1693
    assert not list(tmp_path.rglob("*.draft"))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Killer(Progress):
    def __init__(self, ending):
        self.ending = ending

    @contextmanager
    def bar(self, label, total=None):
        partitioner_of(os.getpid()).send_signal(self.ending)
        yield Bar()


@pytest.mark.parametrize(
    ("ending", "message"), [(signal.SIGKILL, "ran out of memory"), (signal.SIGTERM, "SIGTERM. Its log is")]
)
def test_a_killed_child_is_explained(tmp_path, ending, message):
    with pytest.raises(RunError, match=message):
        prepare_partition(DataOptions(), 2, tmp_path, progress=Killer(ending))
    assert not list(tmp_path.rglob("*.draft"))


def test_a_crash_on_a_users_partition_points_at_its_files(tmp_path, partition_for_dgl):
    partition, folder = partition_for_dgl(save_ring(tmp_path / "ring.npz"))
    request = Request(
        source=parse_dataset(str(folder / partition.dgl_config)),
        parts=2,
        options=DataOptions(),
        folder=tmp_path,
    )
    with pytest.raises(InputError, match=r"ring\.json, as it does on a damaged file"):
        build_in_child(request, tmp_path / "log", Killer(signal.SIGABRT))


@pytest.mark.parametrize("entry", ["", "{folder}"], ids=["python -c", "python -m"])
def test_the_child_imports_nothing_from_the_working_folder(tmp_path, monkeypatch, entry):
    for module in ("random", "json", "numpy", "sitecustomize", "dgtp_launch"):
        (tmp_path / f"{module}.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry.format(folder=tmp_path), *sys.path])
    options, folder = DataOptions(), tmp_path / "out"
    folder.mkdir()
    request = Request(source=parse_dataset(None), options=options, parts=1, folder=folder, inspect=True)
    build_in_child(request, tmp_path / "log", Progress())
    assert ((folder / "reading.json").exists(), (tmp_path / "ran").exists()) == (True, False)


def test_without_dgl_nothing_imports_torch(tmp_path):
    script = """
import pathlib, sys
sys.modules["dgl"] = None
from dgtp_launch.data import prepare
from dgtp_launch.data.partition.build import build
from dgtp_launch.spec.data.dataset import DataOptions
prepare.build_in_child = lambda request, log, progress: build(request, progress)
partition, _ = prepare.prepare_partition(DataOptions(task="link"), 2, pathlib.Path(sys.argv[1]))
print(partition.parts, partition.dgl_config, "torch" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "2 None False\n"


def test_bad_input_comes_back_from_the_child(tmp_path, capfd):
    with pytest.raises(InputError, match="label"):
        prepare_partition(DataOptions(dataset=str(save_ring(tmp_path / "ring.npz", label=None))), 2, tmp_path)
    assert capfd.readouterr() == ("", "")
