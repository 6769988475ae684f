"""Sending each host the files that it needs over the control channel, once."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

from dgtp_launch.cluster.cluster import results
from dgtp_launch.cluster.connection import AgentConnection
from dgtp_launch.cluster.probing.hosts import ProbedHost
from dgtp_launch.data.shares import Excerpt, damage_to
from dgtp_launch.spec.control.message import Reply
from dgtp_launch.spec.control.requests import (
    AppendToFile,
    CheckSpace,
    FindFiles,
    LinkFiles,
    OfferFile,
    SealFile,
    ShelveFile,
)
from dgtp_launch.spec.data.partition import ArrayFile
from dgtp_launch.spec.errors import Interrupted, RunError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.hosts import MORE_DISK
from dgtp_launch.spec.progress import Progress

_CHUNK_BYTES = 1 << 19
_CHUNKS_IN_FLIGHT = 8

Files = Mapping[Path | Excerpt, ArrayFile]
Wanted = list[tuple[AgentConnection, Files]]
"""For each host, the launcher's files, or excerpts of them, that it is to hold."""


def _sizes(files: Iterable[ArrayFile]) -> dict[str, int]:
    return {file.sha256: file.size_bytes for file in files}


def held_files(agents: list[AgentConnection], files: Iterable[ArrayFile]) -> list[set[ArrayFile]]:
    """Which of `files` each host seems to hold. Nothing is read, so `stage_files` may yet send one again."""
    asked = set(files)
    replies = results(agent.call(FindFiles(sizes=_sizes(asked))) for agent in agents)
    return [{file for file in asked if file.sha256 in reply.sha256s} for reply in replies]


def check_disks(hosts: list[ProbedHost], total_bytes: int, each_bytes: int = 0) -> None:
    """Before a download: refuse if the hosts cannot hold `total_bytes` between them and `each_bytes` each.

    Files that are staged already count as room, since they may be this very graph.
    """
    if any(host.agent.host.grant for host in hosts):  # these can read the launcher's files in place
        return
    room = {host: host.facts.disk_free_bytes + host.facts.staged_bytes for host in hosts}
    if short := [host for host in hosts if room[host] < each_bytes]:
        need = f"{format_size(each_bytes)} on each host"
    elif sum(room.values()) < total_bytes:
        need, short = f"{format_size(total_bytes)} on the hosts together", hosts
    else:
        return
    disks = "".join(
        f"\n  {host.name}: the disk has {format_size(host.facts.disk_free_bytes)} free "
        f"for {host.facts.staged_folder}"
        for host in short
    )
    raise RunError(f"The partition will need at least {need}.{disks}\n{MORE_DISK}")


def _send_file(
    agent: AgentConnection, source: Excerpt, file: ArrayFile, count: Callable[[int, bool], None]
) -> bool:
    """Whether the host now has an intact copy. `count` hears of bytes, and whether they were sent."""
    offset = agent.call(OfferFile(sha256=file.sha256, size_bytes=file.size_bytes)).result().offset
    count(file.size_bytes if offset is None else offset, False)
    if offset is None:
        return True
    in_flight: deque[Future[Reply]] = deque()
    for chunk in source.chunks(_CHUNK_BYTES, offset):
        in_flight.append(agent.call(AppendToFile(blob=chunk)))
        if len(in_flight) > _CHUNKS_IN_FLIGHT:
            in_flight.popleft().result()
        count(len(chunk), True)
    results(in_flight)
    return agent.call(SealFile()).result().intact


def _stage_host(agent: AgentConnection, files: Files, count: Callable[[int, bool], None]) -> None:
    try:
        for given, file in files.items():
            source = given if isinstance(given, Excerpt) else Excerpt(given, 0, file.size_bytes)
            # The first try may have continued a copy that was already wrong.
            if not any(_send_file(agent, source, file, count) for _ in range(2)):
                raise damage_to(source.path)
    finally:
        agent.call(ShelveFile())


def _link_shared(agent: AgentConnection, files: Files) -> Future[Reply]:
    whole = {path: file for path, file in files.items() if isinstance(path, Path)}
    paths = {file.sha256: quote(os.fsencode(path.absolute())) for path, file in whole.items()}
    return agent.call(LinkFiles(sizes=_sizes(whole.values()), paths=paths))


def _check_space(wanted: Wanted) -> None:
    """The hosts of a run without a hosts file have one folder, which must hold what they all get."""
    together = _sizes(file for agent, files in wanted if agent.host.loopback for file in files.values())
    results(
        agent.call(CheckSpace(sizes=together if agent.host.loopback else _sizes(files.values())))
        for agent, files in wanted
    )


def stage_files(wanted: Wanted, progress: Progress) -> None:
    """When one host fails, the other transfers stop before this raises. The next call goes on from there."""
    results(_link_shared(agent, files) for agent, files in wanted if agent.host.grant)
    _check_space(wanted)
    total_bytes = sum(file.size_bytes for _, files in wanted for file in files.values())
    lock, stopping, done_bytes, sent_bytes = threading.Lock(), threading.Event(), 0, 0
    with progress.bar("Staging", total_bytes) as bar:

        def count(size_bytes: int, sent: bool) -> None:
            nonlocal done_bytes, sent_bytes
            if stopping.is_set():
                raise RunError("Staging was stopped.")
            with lock:
                done_bytes += size_bytes
                sent_bytes += size_bytes if sent else 0
                bar.update(min(done_bytes, total_bytes), f"{format_size(sent_bytes)} sent")

        pool, interrupted = ThreadPoolExecutor(max(1, len(wanted))), False
        try:
            results(pool.submit(_stage_host, agent, files, count) for agent, files in wanted)
        except (Interrupted, KeyboardInterrupt):
            interrupted = True  # closing the cluster ends the transfers sooner
            raise
        finally:
            stopping.set()
            pool.shutdown(wait=not interrupted)
