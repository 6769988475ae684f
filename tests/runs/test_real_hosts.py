"""Hosts as people have them: other ports, chatty logins, no root, shared with other jobs."""

import json
import shlex
import sys
from statistics import median

import pytest

from tests.cluster.stand_ins import without_torch
from tests.running import Launcher, assert_clean, cli, on, summary_of, train, wait_until
from tests.testbed import testbed

pytestmark = pytest.mark.root


def python_wrapper(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(["#!/bin/sh", *lines, f'exec {shlex.quote(sys.executable)} "$@"\n']))
    path.chmod(0o755)
    return shlex.quote(str(path))


def listing(tmp_path, bed, *lines, ssh_config=None):
    (tmp_path / "hosts.txt").write_text("\n".join(lines))
    return ["--hosts", tmp_path / "hosts.txt", "--ssh-config", ssh_config or bed.ssh_config]


def check(*flags, status=0):
    return json.loads(cli("check", *flags, "--json", status=status).stdout)["hosts"]


def test_check_probes_bare_names(tmp_path):
    with testbed(tmp_path / "bed", "100mbit,100mbit,20mbit") as bed:
        python = python_wrapper(tmp_path / "python", f"export PYTHONPATH={without_torch(tmp_path / 'path')}")
        quick = [f"{address} python={python}" for address in bed.addresses]
        tables = [check(*listing(tmp_path, bed, *lines)) for lines in (bed.addresses, quick, quick)]
        assert_clean(bed)
    rows = tables[0]
    assert [row["host"] for row in rows] == bed.addresses
    assert all(row["ssh"] and row["tc"] and row["iface"] == "eth0" and row["cpus"] >= 1 for row in rows)
    for key in ("in_bytes_per_second", "out_bytes_per_second"):
        # A stall of the machine spoils one measurement, and a bias spoils them all.
        medians = [median(row[key] * 8e-6 for row in host) for host in zip(*tables, strict=True)]
        assert medians == pytest.approx([100, 100, 20], rel=0.2)


def test_check_names_each_hosts_problem_and_fix(tmp_path, four_hosts):
    older = tmp_path / "older" / "torch-1.13.1.dist-info"
    older.mkdir(parents=True)
    (older / "METADATA").write_text("Metadata-Version: 2.1\nName: torch\nVersion: 1.13.1\n")
    first, second, third, fourth = four_hosts.addresses
    lines = [
        f"{first} python={python_wrapper(tmp_path / 'old', f'export PYTHONPATH={older.parent}')}",
        f"{second} python='/none/$(touch {tmp_path}/run)'",
        f"{third} port=1",
        f"{fourth} iface=ib0",
    ]
    printed = cli("check", *listing(tmp_path, four_hosts, *lines), status=1).stdout
    assert f"{first} has torch 1.13.1" in printed
    assert f"{second}: /none/$(touch {tmp_path}/run) is missing" in printed
    assert f"dgtp-launch install --hosts {tmp_path}/hosts.txt --ssh-config {four_hosts.ssh_config}" in printed
    assert "Connection refused" in printed
    assert f"{fourth} has no interface ib0" in printed
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("setting", "words"),
    [("client_key", "Permission denied"), ("known_hosts", "Host key verification failed")],
)
def test_a_wrong_key_or_an_unknown_host_shows_sshs_own_message(tmp_path, two_hosts, setting, words):
    config = tmp_path / "ssh_config"
    # With `ask`, OpenSSH's default, it is the launcher that must not accept the key.
    text = two_hosts.ssh_config.read_text().replace("Checking yes", "Checking ask")
    config.write_text(text.replace(setting, "absent"))
    assert words in cli(*on(two_hosts), "--ssh-config", config, "--out", tmp_path / "run", status=1).stderr
    assert not (tmp_path / "run").exists()


def test_a_user_without_root_whose_python_is_only_in_a_chatty_tcsh_on_a_shared_home(tmp_path, small_job):
    with testbed(tmp_path / "bed", "1gbit,1gbit", login="plain", shared_home=True, shell="/bin/tcsh") as bed:
        home = bed.home(0)
        python_wrapper(home / "my bin" / "my-python", "echo Welcome; printf 'no newline'")
        (home / ".login").write_text('echo Hello; setenv PATH "$HOME/my bin:$PATH"\n')
        (home / "random.py").write_text("raise SystemExit('imported from the home')\n")
        settings = "python=my-python bw=1gbit data_dir='~/big disk'"
        hosts = listing(tmp_path, bed, *(f"{address} {settings}" for address in bed.addresses))
        summary = train(tmp_path / "run", *hosts, *small_job)
        assert set(summary["shaping"].values()) == {"pacing"}
        assert "sudo" in summary["shaping_reasons"][bed.addresses[0]]
        assert bed.sudo_attempts() == []
        assert "--shaping tc cannot be used" in cli(*hosts, *small_job, "--shaping", "tc", status=2).stderr
        staged = list((home / "big disk").rglob("*"))
        assert staged
        assert all(path.stat().st_mode & 0o077 == 0 for path in staged)
        assert_clean(bed)


def test_ipv6_hosts_are_shaped_through_sudo(tmp_path, small_job):
    with testbed(tmp_path / "bed", "1gbit,1gbit", login="sudo", ipv6=True) as bed:
        summary = train(tmp_path / "run", *on(bed), *small_job)
        assert_clean(bed)
    assert set(summary["shaping"].values()) == {"tc"}
    assert all(flow["class_bytes"] >= flow["total_bytes"] for flow in summary["flows"])


def test_one_machine_under_two_ports_with_usual_ports_taken_a_tiny_dev_shm_and_few_open_files(
    tmp_path, small_job
):
    with testbed(tmp_path / "bed", "1gbit") as bed:
        (address,), home = bed.addresses, bed.directory / "host0"
        bed.run(0, "mount", "-o", "remount,size=4k", "/dev/shm")
        second = [
            "-o",
            f"PidFile={home}/second.pid",
            "-p",
            2222,
            "-p",
            29500,
            "-p",
            30050,
        ]  # torch's and DGL's
        bed.run(0, "/usr/sbin/sshd", "-f", home / "sshd_config", "-E", home / "second.log", *second)
        wait_until((home / "second.pid").exists)
        limited = f"{address} python={python_wrapper(tmp_path / 'python', 'ulimit -Sn 40')}"
        summary = train(
            tmp_path / "run", *listing(tmp_path, bed, limited, f"{limited} port=2222"), *small_job
        )
    assert list(summary["shaping"]) == [address, f"{address}:2222"]
    assert summary["test_accuracy"] > 0.7


def test_a_host_whose_name_resolves_to_loopback_uses_its_real_address(tmp_path, two_hosts):
    first, second = two_hosts.addresses
    config = tmp_path / "ssh_config"
    own_name = f"Host self\n  HostName 127.0.1.1\n  HostKeyAlias {first}\n  ProxyJump {first}\n"
    config.write_text(own_name + two_hosts.ssh_config.read_text())
    rows = check(*listing(tmp_path, two_hosts, "self bw=1gbit", f"{second} bw=1gbit", ssh_config=config))
    assert [(row["addr"], row["iface"]) for row in rows] == [(first, "eth0"), (second, "eth0")]


def test_a_low_hard_limit_on_open_files_is_refused(tmp_path, two_hosts, small_job):
    python = python_wrapper(tmp_path / "python", "ulimit -n 40")
    hosts = listing(
        tmp_path, two_hosts, *(f"{host} python={python} bw=1gbit" for host in two_hosts.addresses)
    )
    assert "ulimit -Hn" in cli(*hosts, *small_job, "--out", tmp_path / "run", status=2).stderr


def test_two_jobs_at_once_finish_and_an_administrators_qdisc_survives(tmp_path, small_job, model):
    job = [*small_job, *model("Holding")]
    with testbed(tmp_path / "bed", "1gbit,1gbit") as bed:
        bed.run(1, "tc", "qdisc", "add", "dev", "eth0", "root", "handle", "7:", "pfifo", "limit", "999")
        before = bed.leftovers()
        (tmp_path / "hold-3").touch()
        with (
            Launcher(tmp_path / "a", *on(bed), *job) as first,
            Launcher(tmp_path / "b", *on(bed), *job) as second,
        ):
            first.wait_for(lambda: len(list(tmp_path.glob("held-*"))) == 4)
            (tmp_path / "hold-3").unlink()
            first.finish()
            second.finish()
        wait_until(lambda: bed.leftovers() == before, 10)
    summaries = [summary_of(tmp_path / name) for name in "ab"]
    assert sorted(summary["shaping"][bed.addresses[0]] for summary in summaries) == ["pacing", "tc"]
    assert [summary["shaping"][bed.addresses[1]] for summary in summaries] == ["pacing", "pacing"]


def test_a_full_disk_on_a_host_is_found_before_staging(tmp_path, small_job):
    with testbed(tmp_path / "bed", "1gbit") as bed:
        data = bed.directory / "host0" / "data"
        bed.run(0, "mount", "-t", "tmpfs", "-o", "size=8k", "disk", data)
        printed = cli(*on(bed), *small_job, "--out", tmp_path / "run", status=1).stderr
        assert "the disk has 8 KiB free" in printed
        assert "data_dir=" in printed
        assert bed.run(0, "ls", data) == ""
