"""Staging to a real agent on loopback."""

import hashlib
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from dgtp_launch.cluster.agent.staged import StagedFiles
from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.connection import HostLostError
from dgtp_launch.cluster.staging import check_disks, held_files, stage_files
from dgtp_launch.spec.control.requests import Clean
from dgtp_launch.spec.data.partition import ArrayFile
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.hosts import loopback_hosts
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Bar, Progress

CONTENT = bytes(range(256)) * 4096 * 3
SHA256 = hashlib.sha256(CONTENT).hexdigest()
FILE = ArrayFile(size_bytes=len(CONTENT), sha256=SHA256)


class Watcher(Progress, Bar):
    def bar(self, label, total=None):
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def update(self, done, detail=""):
        self.detail = detail


@pytest.fixture
def staged(tmp_path):
    (tmp_path / "staged").mkdir()
    return tmp_path / "staged"


@pytest.fixture
def cluster(tmp_path):
    with Cluster(loopback_hosts()[:1], Job(data_dir=tmp_path)) as cluster:
        yield cluster


@pytest.fixture
def send(tmp_path, cluster):
    def send(content=CONTENT):
        (tmp_path / "rows.npy").write_bytes(content)
        stage_files([(cluster.agents[0], {tmp_path / "rows.npy": FILE})], watcher := Watcher())
        return watcher.detail

    return send


def begin(staged, host_name, content):
    files = StagedFiles(staged, host_name)
    assert files.offer(SHA256, len(CONTENT)) == 0
    files.append(content)
    return files


def test_a_broken_off_transfer_resumes_and_a_whole_file_is_not_sent_again(staged, send):
    begin(staged, "local-0", CONTENT[: 2 << 20]).shelve()
    assert [send(), send()] == ["1 MiB sent", "0 B sent"]
    assert [path.read_bytes() == CONTENT for path in staged.iterdir()] == [True]


def test_a_damaged_copy_on_the_host_is_replaced(staged, send):
    begin(staged, "local-0", bytes(len(CONTENT))).shelve()
    for _ in ("as it arrived", "after it was verified"):
        assert send() == "3 MiB sent"
        assert (staged / SHA256).read_bytes() == CONTENT
        (staged / SHA256).write_bytes(bytes(len(CONTENT)))


def test_a_damaged_partition_at_the_launcher_is_named(staged, send):
    with pytest.raises(InputError, match=r"damaged: .*rows\.npy does not match its checksum"):
        send(CONTENT[::-1])
    assert list(staged.iterdir()) == []


def test_clean_removes_only_our_files(staged, cluster):
    for name in (SHA256, f"{SHA256}.part", f"{SHA256}.0a1b.part", "notes.part"):
        (staged / name).touch()
    cluster.ask_all(Clean(everything=False))
    assert {path.name for path in staged.iterdir()} == {SHA256, "notes.part"}
    cluster.ask_all(Clean(everything=True))
    assert {path.name for path in staged.iterdir()} == {"notes.part"}


def test_staging_goes_on_without_a_host_that_is_lost_midway(tmp_path):
    (tmp_path / "rows.npy").write_bytes(CONTENT)
    files = {tmp_path / "rows.npy": FILE}
    with Cluster(loopback_hosts(), Job(data_dir=tmp_path)) as cluster:
        first, lost, idle = cluster.agents
        assert held_files([first], [FILE]) == [set()]
        killer = Watcher()
        killer.update = lambda done, _: done and lost._login.process.kill()
        with pytest.raises(HostLostError) as loss:
            stage_files([(first, files), (lost, files), (idle, {})], killer)
        assert loss.value.host == lost.host
        cluster.drop(lost.host)
        stage_files([(first, files), (idle, {})], Progress())
        other = ArrayFile(size_bytes=1, sha256="0" * 64)
        assert held_files([first], [FILE, other]) == [{FILE}]
    assert (tmp_path / "staged" / SHA256).read_bytes() == CONTENT


def test_nothing_is_sent_to_a_folder_that_cannot_hold_what_its_hosts_get_together(tmp_path, staged):
    (tmp_path / "rows.npy").write_bytes(CONTENT)
    size_bytes = shutil.disk_usage(tmp_path).free * 2 // 3
    with Cluster(loopback_hosts()[:2], Job(data_dir=tmp_path)) as cluster:
        wanted = [
            (agent, {tmp_path / "rows.npy": ArrayFile(size_bytes=size_bytes, sha256=digit * 64)})
            for agent, digit in zip(cluster.agents, "01", strict=True)
        ]
        with pytest.raises(RunError, match=r"the partition needs .* more in .*staged"):
            stage_files(wanted, Progress())
    assert list(staged.iterdir()) == []


@pytest.mark.timeout(30)
def test_hosts_that_share_a_folder_neither_wait_for_nor_replace_each_others_files(staged):
    first, second = begin(staged, "a", CONTENT), begin(staged, "b", CONTENT)
    assert first.seal()
    with (staged / SHA256).open("rb") as mapped:
        assert second.seal()
        assert os.fstat(mapped.fileno()).st_nlink == 1
    assert [path.name for path in staged.iterdir()] == [SHA256]


def test_a_name_that_is_cached_after_its_file_has_gone_is_not_believed(staged, monkeypatch):
    """As NFS does: stat answers from the cache, and only open asks the server."""
    (staged / SHA256).write_bytes(CONTENT)
    cached, stat = (staged / SHA256).stat(), Path.stat
    (staged / SHA256).unlink()
    monkeypatch.setattr(Path, "stat", lambda path, **kw: cached if path.name == SHA256 else stat(path, **kw))
    assert StagedFiles(staged, "a").held({SHA256: len(CONTENT)}) == []
    assert begin(staged, "a", CONTENT).seal()
    assert (staged / SHA256).read_bytes() == CONTENT


def test_disks_that_cannot_hold_a_download_are_named():
    class Host:
        def __init__(self, name, free, staged):
            self.name, self.agent = name, SimpleNamespace(host=loopback_hosts()[0])
            self.facts = SimpleNamespace(disk_free_bytes=free, staged_bytes=staged, staged_folder="/data")

    hosts = [Host("small", 100, 0), Host("large", 500, 400)]
    check_disks(hosts, 1000, 100)
    with pytest.raises(RunError, match=r"(?s)together.*small.*large.*data_dir="):
        check_disks(hosts, 1001)
    with pytest.raises(RunError, match=r"each host.\n  small: the disk has 100 B free for /data\nFree"):
        check_disks(hosts, 500, 101)
