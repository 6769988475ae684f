"""scripts/testbed itself. test_rates.py covers its link limits, with shaping off."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dgtp_launch.spec.hosts import read_hosts
from scripts.testbeds import quotas
from tests.testbed import SCRIPT, testbed

pytestmark = pytest.mark.root


def script(*arguments, env=None):
    return subprocess.run([sys.executable, SCRIPT, *arguments], capture_output=True, text=True, env=env)


def over_ssh(bed, index, command):
    argv = bed.ssh_command(index, "sh", "-c", command)
    return subprocess.run([argv[0], "-o", "ConnectTimeout=3", *argv[1:]], capture_output=True, text=True)


def test_testbeds_coexist_and_each_host_has_its_own_files(tmp_path):
    with (
        testbed(tmp_path / "a b", "10mbit,unlimited") as first,
        testbed(tmp_path / "c", "unlimited") as second,
    ):
        assert not set(first.addresses) & set(second.addresses)
        done = over_ssh(first, 1, 'touch /dev/shm/mark; echo "$DGTP_DATA_DIR"')
        assert done.stdout == f"{tmp_path}/a b/host1/data\n"
        assert [line for line in first.leftovers() if "shm" in line] == [
            f"{first.namespaces[1]}: /dev/shm/mark"
        ]
        assert second.leftovers() == []


def test_a_host_can_be_cut_off_and_connected_again(tmp_path):
    with testbed(tmp_path, "unlimited") as bed:
        assert over_ssh(bed, 0, "true").returncode == 0
        bed.set_link(0, up=False)
        assert over_ssh(bed, 0, "true").returncode == 255
        bed.set_link(0, up=True)
        assert over_ssh(bed, 0, "true").returncode == 0


def test_down_ends_its_own_hosts_and_no_others_of_the_same_name(tmp_path):
    with testbed(tmp_path / "live", "unlimited") as bed:
        name = bed.switch.removesuffix("-switch")
        assert "is taken" in script("up", "--dir", tmp_path / "stale", "--name", name).stderr
        (tmp_path / "stale").mkdir()
        (tmp_path / "stale/state.json").write_text(f'{{"namespaces": ["{name}-0"], "mark": "0123abcd"}}')
        assert "No testbed is up" in script("down", "--dir", tmp_path / "stale").stdout
        sleeper = subprocess.Popen(
            bed.root_command(0, "sh", "-c", "echo; exec sleep 60"), stdout=subprocess.PIPE
        )
        sleeper.stdout.readline()
        assert any("sleep 60" in line for line in bed.leftovers())
    assert sleeper.wait(10) == -9
    assert not list(Path("/run/netns").glob(f"{name}-*"))


def test_a_failed_start_leaves_no_namespace(tmp_path):
    (tmp_path / "tc").symlink_to(shutil.which("false"))
    name = f"failed{os.getpid()}"
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = script("up", "--dir", tmp_path, "--name", name, "--links", "unlimited,10mbit", env=environment)
    assert (done.returncode, done.stderr[:3]) == (1, "tc ")
    assert not list(Path("/run/netns").glob(f"{name}-*"))


def test_a_quota_holds_a_login_to_its_share_and_goes_with_the_testbed(tmp_path):
    spin = "import time\nend = time.monotonic() + 1\nwhile time.monotonic() < end: pass"
    timed = f"import time\nstart = time.process_time()\n{spin}\nprint(time.process_time() - start)"
    with testbed(tmp_path, "unlimited,unlimited", cores=[0.5, 0.2]) as bed:
        assert [host.cpus for host in read_hosts(bed.hosts_file)] == [0.5, 0.2]
        assert float(subprocess.check_output(bed.ssh_command(1, sys.executable, "-Sc", timed))) < 0.25
        cgroups = [Path(each) for each in json.loads((tmp_path / "state.json").read_text())["cgroups"]]
        for index, cgroup in enumerate(cgroups):
            assert str(bed.sshd_pid(index)) in (cgroup / "cgroup.procs").read_text().split()
    assert [cgroup.exists() for cgroup in cgroups] == [False, False]


def test_a_quota_in_a_stand_in_for_version_2(tmp_path):
    (tmp_path / "cgroup.controllers").write_text("cpuset cpu memory\n")
    (tmp_path / "cgroup.subtree_control").write_text("cpuset memory\n")
    quotas.make_cgroup(quotas.parent_cgroup(tmp_path) / "host", 0.25)
    assert (tmp_path / "cgroup.subtree_control").read_text() == "+cpu"
    assert (tmp_path / "host/cpu.max").read_text() == "5000 20000"


def test_a_capture_holds_what_one_host_sends_another(tmp_path):
    with testbed(tmp_path, "unlimited,unlimited") as bed, bed.capture(tmp_path / "switch.pcap"):
        bed.run(0, "bash", "-c", f"echo a known row >/dev/tcp/{bed.addresses[1]}/22")
    assert b"a known row" in (tmp_path / "switch.pcap").read_bytes()


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--links=10", "has no unit"),
        ("--name=a/b", "Use letters"),
        ("--cores=1,1", "Give one for each"),
        ("--cores=0", "from 0.05"),
        ("--delay=soon", "not a number"),
    ],
)
def test_bad_options_are_named(tmp_path, option, words):
    done = script("up", "--dir", tmp_path, option)
    assert done.returncode == 2
    assert words in done.stderr
