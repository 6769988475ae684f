"""An impossible --workers is refused before any work."""

import pytest

from dgtp_launch.run.inputs.workers import require_room_for_workers
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.planning.resources import HostResources
from tests.running import cli


def host(**settings):
    links = {"in_bytes_per_second": 1e9, "out_bytes_per_second": 1e9}
    return HostResources(**{"name": "a", "cpus": 3, "memory_bytes": 1 << 30, **links, **settings})


@pytest.mark.parametrize(
    ("hosts", "demands", "most", "words"),
    [
        ([host(slots=2), host(slots=1)], {}, 3, "slots="),
        ([host(gpus=4, slots=3), host(gpus=2), host()], {}, 5, "a GPU"),
        ([host(gpus=1, slots=4)], {"worker": {"gpus": 0}}, 4, "slots="),
        ([host(), host()], {"worker": {"cpus": 0.1}, "sampler": {"cpus": 0.1}}, 20, "0.3 CPU cores"),
        ([host()], {"worker": {"mem": "512MiB"}}, 2, "512 MiB"),
        ([host(memory_bytes=1)], {}, 42, "24 MiB"),
    ],
)
def test_the_most_that_fit_pass_and_one_more_is_told_why_not(hosts, demands, most, words):
    def check(workers):
        require_room_for_workers(Job(workers=workers, samplers_per_worker=2, demands=demands), hosts, 1 << 30)

    check(most)
    with pytest.raises(InputError, match=f"room for at most {most}: .*{words}"):
        check(most + 1)


@pytest.mark.slow
def test_nothing_is_read_or_written_first(tmp_path):
    (tmp_path / "job.yaml").write_text("demands: {worker: {cpus: 100000}}")
    flags = ["--config", "job.yaml", "--data-dir", "data", "--workers", 2]
    assert "room for at most 0" in cli(*flags, status=2, cwd=tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["job.yaml"]
