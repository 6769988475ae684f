"""Staging to a real agent on loopback."""

import hashlib

import pytest

from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.staging import stage
from dgtp_launch.spec.control.requests import Clean
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import loopback_hosts
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.partition import ArrayFile, Partition
from dgtp_launch.spec.progress import Bar, Progress

CONTENT = bytes(range(256)) * 4096 * 3
SHA256 = hashlib.sha256(CONTENT).hexdigest()


class OneFile(Partition):
    def arrays_for(self, part):
        return ["rows"]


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
        files = {"rows": ArrayFile(size_bytes=len(CONTENT), sha256=SHA256)}
        stage(
            cluster, OneFile.model_construct(boundaries=[0, 1], files=files), tmp_path, watcher := Watcher()
        )
        return watcher.detail

    return send


def test_a_broken_off_transfer_resumes_and_a_whole_file_is_not_sent_again(staged, send):
    (staged / f"{SHA256}.part").write_bytes(CONTENT[: 2 << 20])
    assert [send(), send()] == ["1 MiB sent", "0 B sent"]
    assert [path.read_bytes() == CONTENT for path in staged.iterdir()] == [True]


@pytest.mark.parametrize("suffix", ["", ".part"])
def test_a_damaged_copy_on_the_host_is_replaced(staged, send, suffix):
    (staged / f"{SHA256}{suffix}").write_bytes(bytes(len(CONTENT)))
    assert send() == "3 MiB sent"
    assert (staged / SHA256).read_bytes() == CONTENT


def test_a_damaged_partition_at_the_launcher_is_named(staged, send):
    with pytest.raises(InputError, match=r"damaged: .*rows\.npy does not match its checksum"):
        send(CONTENT[::-1])
    assert list(staged.iterdir()) == []


def test_clean_removes_only_our_files(staged, cluster):
    for name in (SHA256, f"{SHA256}.part", "notes.part"):
        (staged / name).touch()
    cluster.ask_all(Clean(everything=False))
    assert {path.name for path in staged.iterdir()} == {SHA256, "notes.part"}
    cluster.ask_all(Clean(everything=True))
    assert {path.name for path in staged.iterdir()} == {"notes.part"}
