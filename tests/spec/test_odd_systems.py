"""Pythons that lack a system call, file systems without locks, and full quotas, all through stand-ins."""

import ctypes
import errno
import fcntl
import hashlib
import mmap
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from dgtp_launch.cluster.agent.staged import StagedFiles
from dgtp_launch.data.upkeep import cleaning, locks, survey
from dgtp_launch.planner.jit_cache import keep_compiled
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files import locks as file_locks
from dgtp_launch.spec.files.stored import replacing_unseen
from dgtp_launch.spec.files.system import memory_file, reserve
from dgtp_launch.tasks.meter import memory_shares
from tests.running import train, write_graph


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture
def no_locks(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOLCK))


@pytest.mark.parametrize("in_libc", [True, False])
def test_memory_is_shared_without_pythons_memfd(monkeypatch, in_libc):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    if not in_libc:
        monkeypatch.setattr(ctypes, "CDLL", lambda _: object())
    os.ftruncate(fd := memory_file("dgtp-test"), 4)
    mmap.mmap(fd, 0)[:] = b"rows"
    assert mmap.mmap(fd, 0)[:] == b"rows"
    assert ("memfd:dgtp-test" in str(Path(f"/proc/self/fd/{fd}").readlink())) == in_libc
    assert (os.fstat(fd).st_nlink, os.get_inheritable(fd)) == (0, False)
    os.close(fd)


def test_a_file_is_unseen_until_whole_without_pythons_o_tmpfile(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    with replacing_unseen(tmp_path / "out") as file:
        file.write(b"whole")
        assert list(tmp_path.iterdir()) == []
    assert (tmp_path / "out").read_bytes() == b"whole"


def test_space_is_reserved_without_fallocate_and_a_full_quota_is_raised(tmp_path, monkeypatch):
    with (tmp_path / "rows").open("w+b") as file:
        monkeypatch.setattr(os, "posix_fallocate", failing(errno.EOPNOTSUPP))
        reserve(file, size_bytes := (1 << 20) + 5)
        assert file.read() == bytes(size_bytes)
        monkeypatch.setattr(os, "posix_fallocate", failing(errno.EDQUOT))
        with pytest.raises(OSError, match="quota"):
            reserve(file, size_bytes)


def test_memory_is_measured_on_a_kernel_without_the_rollup(monkeypatch):
    usual = memory_shares()["Pss"]
    monkeypatch.setattr(Path, "exists", lambda _: False)
    assert usual / 2 < memory_shares()["Pss"] < usual * 2


@pytest.mark.parametrize("refusal", [None, errno.ENOSYS, errno.ENOLCK])
def test_jobs_take_turns_with_and_without_flock(tmp_path, monkeypatch, refusal):
    if refusal:
        monkeypatch.setattr(fcntl, "flock", failing(refusal))
    lock, waits, order = tmp_path / ".graph.lock", threading.Event(), []

    def second():
        with file_locks.taking_turns(lock, lambda: nullcontext(waits.set())):
            order.append("second")

    with ThreadPoolExecutor() as pool:
        with file_locks.taking_turns(lock, nullcontext):
            other = pool.submit(second)
            assert waits.wait(60)
            time.sleep(0.1)
            order.append("first")
        other.result()
    assert order == ["first", "second"]


KILLED_IN_ITS_TURN = """
import contextlib, os, pathlib, sys
from dgtp_launch.spec.files import locks
locks.LEASE_SECONDS, locks.flock = 0.5, lambda *_, **__: locks.Locking.UNSUPPORTED
with locks.taking_turns(pathlib.Path(sys.argv[1]), contextlib.nullcontext):
    os._exit(9)
"""


@pytest.mark.timeout(120)
def test_without_flock_a_killed_job_does_not_keep_its_turn(tmp_path, monkeypatch, no_locks):
    monkeypatch.setattr(file_locks, "LEASE_SECONDS", 0.5)
    assert subprocess.run([sys.executable, "-c", KILLED_IN_ITS_TURN, tmp_path / "a.lock"]).returncode == 9
    assert (tmp_path / "a.lease").exists()
    with file_locks.taking_turns(tmp_path / "a.lock", nullcontext):
        pass
    assert not (tmp_path / "a.lease").exists()


def test_without_flock_two_jobs_stage_one_file_and_clean_waits_for_an_hour(tmp_path, no_locks):
    sha256 = hashlib.sha256(b"rows").hexdigest()
    jobs = [StagedFiles(tmp_path, "a") for _ in range(3)]
    for job in jobs:
        assert job.offer(sha256, 4) == 0
        job.append(b"ro")
    assert jobs[0].clean(everything=False) == []
    for job in jobs[:2]:
        job.append(b"ws")
        assert job.seal()
    jobs[2].shelve()
    (broken_off,) = tmp_path.glob("*.part")
    os.utime(broken_off, (0, time.time() - 4000))
    assert jobs[0].clean(everything=False) == ["1 staged files (2 B)"]
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"rows"]
    assert jobs[0].clean(everything=True) == ["1 staged files (4 B)"]


def test_without_flock_clean_keeps_the_launchers_data_and_says_why(tmp_path, no_locks):
    (tmp_path / "graph").mkdir()
    locks.shared(tmp_path / "lock").close()
    item = survey.Item(tmp_path / "graph", lambda: (survey.Need.OLD, "old"), (tmp_path / "lock",))
    assert "has no locks" in cleaning._settle(item, survey.Need.OLD, False).reason
    assert (tmp_path / "graph").exists()


def test_a_run_folder_that_cannot_be_made_names_the_flag(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "mkdir", failing(errno.EROFS))
    with pytest.raises(InputError, match=r"Read-only file system.*--out"):
        RunFolder.create(None, "demo")


def test_numbas_cache_outlives_a_full_quota_and_damage_and_never_gives_old_code(tmp_path, monkeypatch):
    def call(answer=None):
        if answer:  # The bytecode is the same, and so is the name of the cached file.
            source.write_text(f"def f():\n    return {answer}\n")
        exec(compile(source.read_text(), source, "exec"), names := {"__name__": "os"})
        function = keep_compiled(numba.njit(names["f"]), names["f"])
        return function(), bool(function.stats.cache_hits)

    source = tmp_path / "loops.py"
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert [call(1), call()] == [(1, False), (1, True)]
    with monkeypatch.context() as full:
        full.setattr(IndexDataCacheFile, "_save_data", failing(errno.EDQUOT))
        assert call(22) == (22, False)
    assert [call(), call()] == [(22, False), (22, True)]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(b"")
    assert [call(), call()] == [(22, False), (22, True)]


ODD_SYSTEM = """
import errno, fcntl, os
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
for name in ("memfd_create", "O_TMPFILE", "posix_fallocate", "pidfd_open"):
    vars(os).pop(name, None)
"""


@pytest.mark.slow
def test_a_whole_run_needs_none_of_them(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(ODD_SYSTEM)
    odd = os.environ | {"PYTHONPATH": str(tmp_path), "DGTP_DATA_DIR": str(tmp_path / "data")}
    graph = write_graph(tmp_path / "graph.npz")
    assert train(tmp_path / "run", "--dataset", graph, "--epochs", 2, env=odd)["status"] == "done"
    assert list((tmp_path / "data").rglob("*.part")) == list((tmp_path / "data").rglob("*.lease")) == []
