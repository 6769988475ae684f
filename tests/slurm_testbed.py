"""`scripts/testbed up --slurm` for tests: a real Slurm, used by an account without root."""

import contextlib
import secrets
import shutil
import subprocess
import sys

import psutil

from tests.running import wait_until
from tests.testbed import SCRIPT, _output


class SlurmBed:
    def __init__(self, directory, name, count):
        self.directory, self.home = directory, directory / "home"
        self.nodes = [f"node{index}" for index in range(count)]
        self.namespaces = {node: f"{name}-{index}" for index, node in enumerate(self.nodes)}
        self.namespaces["login"] = f"{name}-login"

    def command(self, *argv):
        """A command line that runs on the login node, in the account's home."""
        return [sys.executable, SCRIPT, "login", "--dir", self.directory, *map(str, argv)]

    def run(self, *argv, status=0):
        done = subprocess.run(
            self.command(*argv), stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done

    def administer(self, *argv):
        enter = ["nsenter", "--target", self._daemon("login"), "--net", "--mount", "--uts"]
        return _output(*enter, "env", "-i", "PATH=/usr/bin:/bin", *argv)

    def give(self, file):
        """Copy a file into the home."""
        shutil.copyfile(file, copy := self.home / file.name)
        copy.chmod(0o644)
        return file.name

    def states(self):
        """Of the jobs in the queue, by id."""
        return dict(map(str.split, self.administer("squeue", "-h", "-o", "%i %T").splitlines()))

    def cancel_all(self):
        if jobs := self.states():
            self.administer("scancel", *jobs)
        wait_until(lambda: not self.states())

    def processes(self, host):
        """All but the daemons that the testbed started."""
        found = []
        for pid in map(int, _output("ip", "netns", "pids", self.namespaces[host]).split()):
            with contextlib.suppress(psutil.NoSuchProcess):
                if (process := psutil.Process(pid)).name() not in (
                    "slurmd",
                    "slurmctld",
                    "slurmscriptd",
                    "munged",
                ):
                    found.append(process)
        return found

    def folder(self, host, path):
        """A folder as the host sees it."""
        return self.directory.joinpath(f"/proc/{self._daemon(host)}/root{path}")

    def scratch_folders(self, host):
        places = [self.folder(host, "/tmp"), self.home / ".cache/dgtp-launch"]
        return [folder for place in places for folder in place.glob(f"dgtp-launch-step-{host}+*")]

    def leftovers(self):
        found = []
        for host, namespace in self.namespaces.items():
            found += [f"{host}: {process}" for process in self.processes(host)]
            found += self.scratch_folders(host)
            for place in ("/tmp", "/dev/shm"):
                found += [path for path in self.folder(host, place).iterdir() if path.lstat().st_uid]
            qdiscs = _output("tc", "-n", namespace, "qdisc", "show").splitlines()
            found += [f"{host}: {line}" for line in qdiscs if line.split()[2] != "0:"]
        return found

    def _daemon(self, host):
        return (self.directory / host / "spool/daemon.pid").read_text().strip()


@contextlib.contextmanager
def slurm_testbed(directory, links):
    name = f"test{secrets.token_hex(3)}"
    where = ["--dir", directory]
    try:
        settings = ["--slurm", "--name", name, "--python", sys.executable, "--links", links]
        _output(sys.executable, SCRIPT, "up", *where, *settings)
        yield SlurmBed(directory, name, len(links.split(",")))
    finally:
        _output(sys.executable, SCRIPT, "down", *where)
