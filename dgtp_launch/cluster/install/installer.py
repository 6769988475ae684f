"""Installing once for each home and kind of Python, however many hosts share them."""

import secrets
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from dgtp_launch.cluster.handshakes import MOST_AT_ONCE
from dgtp_launch.cluster.install.bundle import write_bundle
from dgtp_launch.cluster.install.package import Package, installed_version, tested_pins, wanted_versions
from dgtp_launch.cluster.install.visit import Visitor, usual_pythons
from dgtp_launch.cluster.ssh import HOST_LINKS, INSTALL_FOLDER
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.progress import Progress

Item = TypeVar("Item")


@dataclass(frozen=True)
class Outcome:
    installed: bool
    text: str


class _Installation:
    def __init__(
        self, visitor: Visitor, package: Package, files: dict[str, Path], cpu_index: str | None
    ) -> None:
        self._visitor = visitor
        self._files = files
        self._tested = tested_pins(package)
        self._versions, self._remarks = wanted_versions(package)
        self._cpu_index = cpu_index
        self._token = secrets.token_hex(8)
        self.surveys: dict[str, dict[str, Any]] = {}
        self.installed_by: dict[str, tuple[Host, dict[str, Any]]] = {}
        self.outcomes: dict[str, Outcome] = {}

    def _ask(self, host: Host, step: str, **fields: Any) -> dict[str, Any] | None:
        request = {"step": step, "folder": INSTALL_FOLDER, "token": self._token} | fields
        try:
            return self._visitor.ask(host, request, self._files if step == "install" else None)
        except RunError as error:
            said = "".join(f"\n  {line}" for line in str(error).splitlines())
            self.outcomes[host.name] = Outcome(False, f"{host.name}: not installed.{said}")
            return None

    def _succeed(self, host: Host, *sentences: str) -> None:
        unused = "Remove python= from its line to use it." if host.python else ""
        self.outcomes[host.name] = Outcome(
            True, " ".join(filter(None, [f"{host.name}:", *sentences, unused]))
        )

    def _has_gpu(self, host: Host) -> bool:
        return bool(host.gpu_ids or self.surveys[host.name]["gpu"]) if host.gpus is None else host.gpus > 0

    def survey(self, host: Host) -> None:
        if found := self._ask(host, "survey", name=host.name):
            self.surveys[host.name] = found

    def groups(self, hosts: list[Host]) -> list[list[list[Host]]]:
        """For each home, the groups of hosts that can use one environment."""
        homes: dict[str, dict[str, list[Host]]] = defaultdict(lambda: defaultdict(list))
        for host in hosts:
            if found := self.surveys.get(host.name):
                homes[found["home"]][found["kind"]].append(host)
        return [list(kinds.values()) for kinds in homes.values()]

    def install_home(self, groups: list[list[Host]]) -> None:
        for group in groups:
            first, *others = group
            done = self._ask(
                first,
                "install",
                names=[host.name for host in group],
                links=HOST_LINKS,
                gpu=any(map(self._has_gpu, group)),
                versions=self._versions,
                tested=self._tested,
                cpu_index=self._cpu_index,
            )
            for host in others:
                if done:
                    self.installed_by[host.name] = (first, done)
                else:
                    problem = f"{host.name}: not installed. It shares its home with {first.name}."
                    self.outcomes[host.name] = Outcome(False, problem)
            if done:
                state = "installed" if done["changed"] else "up to date"
                versions = f"Python {done['python']} and torch {done['torch']}"
                self._succeed(
                    first,
                    f"{state} in ~/{done['folder']}, with {versions}.",
                    *self._remarks,
                    *done["remarks"],
                )

    def verify(self, host: Host) -> None:
        first, done = self.installed_by[host.name]
        if self._ask(host, "verify", folder=done["folder"]) is not None:
            self._succeed(host, f"shares ~/{done['folder']} with {first.name}.")


def install_on_hosts(
    package: Package,
    hosts: list[Host],
    progress: Progress,
    *,
    ssh_config: Path | None = None,
    wheels: Path | None = None,
    python: str | None = None,
    cpu_index: str | None = None,
) -> list[Outcome]:
    """One host's failure does not stop the others."""
    if python is not None and (not python or "\n" in python):
        raise InputError(f"--python {python!r} is not a path. Write one such as --python /usr/bin/python3.")
    visitor = Visitor(ssh_config, [python] if python else usual_pythons(bool(installed_version("dgl"))))
    with tempfile.TemporaryDirectory() as work, ThreadPoolExecutor(MOST_AT_ONCE) as pool:

        def for_each(label: str, step: Callable[[Item], None], items: Sequence[Item]) -> None:
            with progress.bar(label, len(items)) as bar:
                for done, _ in enumerate(pool.map(step, items), start=1):
                    bar.update(done)

        installation = _Installation(visitor, package, write_bundle(package, Path(work), wheels), cpu_index)
        try:
            for_each("Looking at the hosts", installation.survey, hosts)
            if homes := installation.groups(hosts):
                for_each("Installing, which can take minutes", installation.install_home, homes)
            if sharing := [host for host in hosts if host.name in installation.installed_by]:
                for_each("Trying the hosts that share a home", installation.verify, sharing)
        finally:
            visitor.stop()
    return [installation.outcomes[host.name] for host in hosts]
