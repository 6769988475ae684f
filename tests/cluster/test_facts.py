import pytest

from dgtp_launch.cluster.agent.facts import cgroup_limits

VERSION_1 = {
    "cpu,cpuacct/cpu.cfs_quota_us": "150000",
    "cpu,cpuacct/cpu.cfs_period_us": "100000",
    "memory/memory.limit_in_bytes": "4096",
}
VERSION_2 = {
    "a/cpu.max": "150000 100000",
    "a/b/cpu.max": "max 100000",
    "a/memory.max": "8192",
    "a/b/memory.max": "4096",
}
UNLIMITED = {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000", "memory.max": "max"}


@pytest.mark.parametrize(
    ("memberships", "files", "limits"),
    [
        ("4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc", VERSION_1, (1.5, 4096)),
        ("0::/a/b", VERSION_2, (1.5, 4096)),
        ("1:cpu:/\n0::/", UNLIMITED, (float("inf"), float("inf"))),
    ],
)
def test_the_tightest_cgroup_limit_counts(tmp_path, memberships, files, limits):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroup_limits(memberships, tmp_path) == limits
