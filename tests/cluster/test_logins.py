"""Starting an agent through a stand-in for ssh, with real login shells."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dgtp_launch
from dgtp_launch.cluster import handshakes
from dgtp_launch.cluster.cluster import Cluster
from dgtp_launch.cluster.login import Login
from dgtp_launch.cluster.probing.probe import probe, probe_host
from dgtp_launch.cluster.ssh import SOURCE_MARK, ssh_command
from dgtp_launch.shaping import client
from dgtp_launch.spec.control.requests import CountGpus, ReadClock
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.hosts import loopback_hosts
from dgtp_launch.spec.interpreter import source_digest
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress

DROPPED = "kex_exchange_identification: read: Connection reset by peer"
# The other shells are among the system packages.
SHELLS = ["sh", *(pytest.param(name, marks=pytest.mark.root) for name in ("tcsh", "fish"))]


def script(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(["#!/bin/sh", *lines, ""]))
    path.chmod(0o755)
    return str(path)


def lay_traps(folder):
    for name in ("random.py", "runpy.py", "json.py", "linecache.py", "dgtp_launch/__init__.py"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(f"open({str(folder / 'imported')!r}, 'a').write(__name__)\n")


def test_nothing_is_imported_from_the_working_folder_or_a_hosts_home(lab, monkeypatch):
    hosts = [lab.host("a"), loopback_hosts()[0]]
    lay_traps(lab.home("a"))
    monkeypatch.chdir(lab.home("a"))
    with Cluster(hosts, Job()) as cluster:
        assert [reply.count for reply in cluster.ask_all(CountGpus())] == [0, 0]
    monkeypatch.setattr(client, "has_net_admin", lambda: True)
    helper = subprocess.run([*client._commands(False)[0], "--help"], capture_output=True, text=True)
    assert "dgtp-shape takes no arguments" in helper.stderr
    assert not (lab.home("a") / "imported").exists()


def test_a_package_in_the_users_site_packages_is_found(lab, tmp_path):
    host = lab.host("a", python=sys._base_executable)
    site = lab.home("a") / ".local/lib/python{}.{}/site-packages".format(*sys.version_info)
    site.mkdir(parents=True)
    (site / "ours.pth").write_text("\n".join([str(Path(dgtp_launch.__file__).parents[1]), *sys.path[1:]]))
    with Cluster([host], Job()) as cluster:
        assert probe_host(cluster.agents[0]).facts.python == sys._base_executable


def test_a_checkout_that_differs_in_one_line_is_refused_with_the_command_to_run(lab, tmp_path, monkeypatch):
    copy = tmp_path / "other/dgtp_launch"
    shutil.copytree(Path(dgtp_launch.__file__).parent, copy, ignore=shutil.ignore_patterns("*.nb?"))
    with (copy / "tasks/worker.py").open("a") as file:
        file.write("# older\n")
    monkeypatch.setenv("PYTHONPATH", str(copy.parent), prepend=os.pathsep)
    (config := tmp_path / "it's").touch()
    job = Job(hosts=tmp_path / "my hosts", ssh_config=config)
    with pytest.raises(InputError) as refusal, Cluster([lab.host("a", python=None)], job) as cluster:
        probe(cluster, Progress())
    problem, command = str(refusal.value).split("\n")
    assert f"a has another version of dgtp-launch than the launcher, in {sys.executable}." in problem
    assert shlex.split(command) == [
        "dgtp-launch",
        "install",
        "--hosts",
        str(job.hosts),
        "--ssh-config",
        str(config),
    ]


@pytest.mark.timeout(15)
@pytest.mark.parametrize("claim", ["", SOURCE_MARK + source_digest()], ids=["released", "same digest"])
def test_an_agent_with_other_messages_gets_the_same_refusal(lab, tmp_path, claim):
    pulse = r'\0\0\0\021\0\0\0\0\0\0\0\0{"type": "pulse"}'
    says = rf"printf '{claim}\ndgtp-launch agent\n{pulse}'; exec cat 3>&1 >/dev/null"
    python = script(tmp_path / "python", "[ $# = 2 ] && exit", says)
    with (
        pytest.raises(InputError, match="a has another version of dgtp-launch"),
        Cluster([lab.host("a", python=python)], Job()) as cluster,
    ):
        probe(cluster, Progress())


@pytest.mark.parametrize("shell", SHELLS)
def test_a_login_shell_passes_every_word_on_and_gives_its_path(lab, monkeypatch, shell):
    monkeypatch.setenv("SHELL", shutil.which(shell))
    odd = "it's a!b \\\\ \\' `id` *;{x,y} (id) %self"
    host, home = lab.host("a", python="my-python", data_dir=f"~/{odd}"), lab.home("a")
    words = [odd, "", "$HOME", "~", "=1", "!!", "end\\", '"', "#"]
    command = ssh_command(host, None, ["sh", "-c", r'printf "%s\n" "$@"', "sh", *words])
    assert subprocess.check_output(command, text=True).splitlines() == words

    script(home / "my bin/my-python", f'exec {shlex.quote(sys.executable)} "$@"')
    (home / ".profile").write_text('printf Hello; PATH="$HOME/my bin:$PATH"\n')
    (home / ".login").write_text('echo -n Hello; setenv PATH "$HOME/my bin:$PATH"\n')
    (home / ".logout").write_text("echo Goodbye\n")
    (home / ".local/share/fish/generated_completions").mkdir(parents=True)
    script(home / ".config/fish/config.fish", 'status is-login; and set -x PATH "$HOME/my bin" $PATH')
    with Cluster([host], Job()) as cluster:
        assert probe_host(cluster.agents[0]).facts.staged_folder == f"{home}/{odd}/staged"


@pytest.mark.parametrize(
    ("words", "tries"),
    [
        (DROPPED, 6),
        ("ana@a: Permission denied (publickey).", 1),
        (f"channel 0: open failed: connect failed: Connection refused\n{DROPPED}", 1),
    ],
)
def test_only_a_dropped_handshake_is_tried_again(lab, monkeypatch, words, tries):
    monkeypatch.setattr(handshakes, "_PAUSES_SECONDS", [0] * 5)
    host = lab.host("a")
    lab.before_login("a", f"echo >>tries; echo '{words}' >&2; exit 255")
    with pytest.raises(RunError, match="Cannot reach a by SSH") as failure, Cluster([host], Job()) as cluster:
        cluster.ask_all(ReadClock())
    assert words.splitlines()[0] in str(failure.value)
    assert len((lab.home("a") / "tries").read_text()) == tries


def test_what_was_asked_during_a_dropped_handshake_is_answered_after_it(lab):
    host = lab.host("a")
    lab.before_login("a", f"rm before-login; echo '{DROPPED}' >&2; exit 255")
    with Cluster([host], Job()) as cluster:
        assert cluster.ask_all(ReadClock())[0].time > 0


def test_no_more_than_eight_logins_are_under_way(lab, monkeypatch):
    under_way, counts, await_login = set(), [], Login.await_login

    def counted(login):
        under_way.add(login)
        counts.append(len(under_way))
        await_login(login)
        under_way.remove(login)

    monkeypatch.setattr(Login, "await_login", counted)
    hosts = [lab.host(f"h{index}") for index in range(16)]
    for host in hosts:
        lab.before_login(host.name, "sleep 0.2; exit 255")
    with Cluster(hosts, Job()) as cluster:
        assert all(agent.call(ReadClock()).exception() for agent in cluster.agents)
    assert (len(counts), max(counts) <= 8) == (16, True)
