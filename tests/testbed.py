"""scripts/testbed as a context manager for tests."""

import contextlib
import json
import secrets
import shlex
import subprocess
import sys
import time
from pathlib import Path

import psutil

SCRIPT = Path(__file__).parent.parent / "scripts" / "testbed"


def _output(*argv):
    done = subprocess.run([str(word) for word in argv], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, f"{argv}: {done.stderr}"
    return done.stdout


class Testbed:
    __test__ = False

    def __init__(self, directory, name):
        self.directory = directory
        self.hosts_file = directory / "hosts.txt"
        self.ssh_config = directory / "ssh_config"
        self.addresses = [line.split()[0] for line in self.hosts_file.read_text().splitlines()]
        self.namespaces = [f"{name}-{index}" for index in range(len(self.addresses))]
        self.switch = f"{name}-switch"

    def sshd_pid(self, index):
        return int((self.directory / f"host{index}" / "sshd.pid").read_text())

    def home(self, index):
        shared = self.directory / "home"
        return shared if shared.exists() else self.directory / f"host{index}"

    def sudo_attempts(self):
        """What sudo has logged on any host, allowed or not. Hosts with login=root keep no log."""
        log = self.directory / "sudo.log"
        return log.read_text().splitlines() if log.exists() else []

    def root_command(self, index, *argv):
        """A command line that runs as root with the host's network and mounts, without SSH."""
        return ["nsenter", "--target", str(self.sshd_pid(index)), "--net", "--mount", *map(str, argv)]

    def ssh_command(self, index, *argv):
        """A command line that runs as the SSH account."""
        return ["ssh", "-F", str(self.ssh_config), self.addresses[index], shlex.join(map(str, argv))]

    def run(self, index, *argv):
        """Run a command as root on a host, even one whose link is down. Returns stdout; it must succeed."""
        return _output(*self.root_command(index, *argv))

    def set_link(self, index, up, nics=(0, 1)):
        """Cut a host off at the switch, or connect it again. Its own device stays up: packets just vanish."""
        names = [link["ifname"] for link in json.loads(_output("ip", "-j", "-n", self.switch, "link"))]
        for nic in nics:
            if (port := f"port{index}-{nic}") in names:
                bridge = (
                    f"{port}-br" if f"{port}-br" in names else f"switch{nic}"
                )  # a delayed link has its own
                _output(
                    "ip", "-n", self.switch, "link", "set", port, *["master", bridge] if up else ["nomaster"]
                )

    def set_rate(self, index, rate):
        """Change a host's link, as in "20mbit", while it runs. The hosts file stays as it was."""
        _output(sys.executable, SCRIPT, "rate", index, rate, "--dir", self.directory)

    @contextlib.contextmanager
    def capture(self, file, nic=0):
        """Write every frame that crosses the switch during the block to a pcap file."""
        command = [sys.executable, SCRIPT, "capture", file, "--nic", str(nic), "--dir", self.directory]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tcpdump:
            try:
                assert "listening on" in (said := tcpdump.stderr.readline()), said
                yield
                time.sleep(0.2)  # for the frames that it has yet to read
            finally:
                tcpdump.terminate()
                tcpdump.communicate()

    def processes(self, index):
        """Every process on a host but the listening sshd."""
        found = []
        for pid in map(int, _output("ip", "netns", "pids", self.namespaces[index]).split()):
            if pid != self.sshd_pid(index):
                with contextlib.suppress(psutil.NoSuchProcess):
                    found.append(psutil.Process(pid))
        return found

    def _wait_for_logouts(self, index):
        """A session's sshd outlives its client by a moment."""
        deadline = time.monotonic() + 3
        while time.monotonic() < deadline:
            with contextlib.suppress(psutil.NoSuchProcess):
                if {process.name() for process in self.processes(index)} != {"sshd"}:
                    return
            time.sleep(0.02)

    def leftovers(self):
        found = []
        for index, namespace in enumerate(self.namespaces):
            self._wait_for_logouts(index)
            for process in self.processes(index):
                with contextlib.suppress(psutil.NoSuchProcess):
                    found.append(f"{namespace}: process {process.pid} {shlex.join(process.cmdline())}")
            for line in _output("tc", "-n", namespace, "qdisc", "show").splitlines():
                if line.split()[2] != "0:":  # the kernel's own qdiscs have no handle
                    found.append(f"{namespace}: {line}")
            for link in json.loads(_output("ip", "-j", "-n", namespace, "link", "show", "type", "ifb")):
                if link:
                    found.append(f"{namespace}: IFB device {link['ifname']}")
            for file in Path(f"/proc/{self.sshd_pid(index)}/root/dev/shm").iterdir():
                found.append(f"{namespace}: /dev/shm/{file.name}")
        return found


@contextlib.contextmanager
def testbed(directory, links, *, python=sys.executable, **settings):
    """`links` is "100mbit,unlimited" or a list of such words.

    The settings are the options of `scripts/testbed up`: login="plain", jump_host=True, cores=[0.5, 0.25].
    """
    directory, name = Path(directory).resolve(), f"test{secrets.token_hex(3)}"
    options = []
    for key, value in {"links": links, **settings}.items():
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else value
        options += [f"--{key.replace('_', '-')}" + ("" if value is True else f"={text}")] if value else []
    try:
        _output(
            sys.executable, SCRIPT, "up", "--dir", directory, "--name", name, "--python", python, *options
        )
        yield Testbed(directory, name)
    finally:
        _output(sys.executable, SCRIPT, "down", "--dir", directory)


testbed.__test__ = False
